"""Summaries, figures and reports."""
