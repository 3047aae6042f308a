"""Checks on tables, and the coding of nodes as integers and of time as floats."""
