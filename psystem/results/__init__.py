"""Runs as jobs, and their results as arrays, files and figures."""
