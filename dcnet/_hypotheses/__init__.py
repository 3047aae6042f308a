"""The tests of trend and heterogeneity. Arrays only."""
