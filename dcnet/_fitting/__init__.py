"""Weights over time, the absorbed effects and the solver. Arrays only."""
