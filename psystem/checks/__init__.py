"""Finds the mistakes of a model without running it. Only this package imports SymPy."""
