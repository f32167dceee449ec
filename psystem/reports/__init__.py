"""Results to summaries, figures and pages."""
