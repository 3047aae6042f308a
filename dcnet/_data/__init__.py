"""Checking the user's tables, and coding them as one network."""
