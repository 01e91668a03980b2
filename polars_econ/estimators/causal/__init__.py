"""Causal designs."""
