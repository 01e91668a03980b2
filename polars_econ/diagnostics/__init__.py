"""Tests on fitted models, one family a file."""
