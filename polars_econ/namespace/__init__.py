"""`.econ` and `pe.on`: thin, typed methods, with a file for each family."""
