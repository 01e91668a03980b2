"""Many small regressions: by window, by period, and by the groups of a Polars query."""
