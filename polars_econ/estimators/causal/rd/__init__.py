"""Regression discontinuity, with the bias correction of Calonico, Cattaneo and Titiunik."""
