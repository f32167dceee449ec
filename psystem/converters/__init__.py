"""Writes a model in the other language."""
