"""Shows a model to its reader: as text, LaTeX, a picture, or step by step."""
