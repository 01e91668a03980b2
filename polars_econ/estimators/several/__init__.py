"""Several models in one call."""
