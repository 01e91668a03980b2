"""Absorbing effects, and a model's columns once they are absorbed."""
