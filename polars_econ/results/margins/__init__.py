"""Average marginal effects, for any model that states its `MeanFunction`."""
