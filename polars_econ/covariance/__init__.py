"""Covariances: bread · meat · bread′, from a model's `Scores` and nothing else.

`base` says what a kind must provide, `kinds/` has a file for each, and `compute` is the way in.
"""
