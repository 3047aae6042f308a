"""Bands, tests, prediction and goodness of fit. Arrays only."""
