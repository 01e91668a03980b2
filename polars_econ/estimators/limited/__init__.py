"""Counts, censored and selected outcomes, and choices among levels."""
