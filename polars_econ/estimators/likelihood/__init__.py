"""Estimators that maximise a sum over rows."""
