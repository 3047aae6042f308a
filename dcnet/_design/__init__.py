"""From a network and a formula to an identified design."""
