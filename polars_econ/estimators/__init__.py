"""Estimators. Each yields coefficients, score expressions and a bread."""
