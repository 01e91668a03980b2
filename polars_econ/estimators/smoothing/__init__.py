"""Kernel estimators."""
