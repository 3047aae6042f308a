"""Kernels, the solver, influences, variances and bandwidths. Arrays only."""
