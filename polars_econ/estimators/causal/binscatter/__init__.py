"""Binned scatters, adjusted for controls and effects as in Cattaneo, Crump, Farrell and Feng."""
