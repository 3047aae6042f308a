"""The model class, and the checking of its arguments."""
