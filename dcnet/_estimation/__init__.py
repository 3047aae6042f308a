"""Coefficients, node effects and bandwidths. Arrays only."""
