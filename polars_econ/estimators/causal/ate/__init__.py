"""Average treatment effects, where treatment is as good as random given the covariates."""
