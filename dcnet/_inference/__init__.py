"""Bands, mixing, likelihoods, prediction and goodness of fit. Arrays only."""
