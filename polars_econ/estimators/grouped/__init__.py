"""One fit for each `by=` group."""
