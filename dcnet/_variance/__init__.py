"""Influences, and the one way from them to a covariance. Arrays only."""
