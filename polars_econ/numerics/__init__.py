"""Solvers and optimisers for K×K matrices."""
