"""Fits with an effect for each pair. Those effects join the weightings into one problem."""
