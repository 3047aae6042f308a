"""Bands, tests, simulation and goodness of fit. Arrays only."""
