"""Estimators that minimise a loss of the residuals."""
