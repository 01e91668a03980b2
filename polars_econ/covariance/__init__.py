"""Covariances. Each sees only scores and a bread."""
