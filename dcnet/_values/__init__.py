"""Columns, frames and ids of pandas and its neighbours, reduced to plain arrays."""
