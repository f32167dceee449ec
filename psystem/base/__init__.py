"""What every stage shares: errors, files and array helpers."""
