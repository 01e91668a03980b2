"""Least squares and its generalisations."""
