"""What the past events of a pair amount to at each time."""
