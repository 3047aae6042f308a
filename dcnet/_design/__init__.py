"""From a formula to the covariates of every pair, without a row for each."""
