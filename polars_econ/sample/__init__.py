"""Which rows a model uses, their keys and their periods."""
