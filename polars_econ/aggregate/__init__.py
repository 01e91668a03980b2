"""Totals, Gram matrices and quantiles, on any engine."""
