"""The expression tree, its derivatives and its special functions."""
