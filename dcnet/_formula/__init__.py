"""Parsing a formula, and evaluating it as named columns."""
