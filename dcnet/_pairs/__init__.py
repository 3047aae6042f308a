"""The covariates and rates of all pairs, without a row for each."""
