"""Syntax tree to rule IR: imports are followed, names looked up and variables given their ranges."""
