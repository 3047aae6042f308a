"""The user's times and lengths of time, as floats or steps."""
