"""From a formula and a source to a sample, its columns and its absorbed effects."""
