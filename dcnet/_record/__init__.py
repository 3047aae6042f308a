"""What a model and a fit are, as typed records that have no behaviour of their own."""
