"""The objects that a fit returns, in the labels and units of the user."""
