"""Statistics and stored results."""
