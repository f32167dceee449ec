"""P-Lingua syntax tree to rule IR. A P-Lingua file is a program, so this runs it and collects what it defines."""
