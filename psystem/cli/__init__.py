"""The `psystem` command."""
