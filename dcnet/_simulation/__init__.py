"""Drawing events, from known parameters or from a fit."""
