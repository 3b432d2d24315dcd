"""A study's classes, covariates, pairs, repeats and hidden factors."""
