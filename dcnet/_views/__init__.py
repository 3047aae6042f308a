"""Records as tidy frames and notes, in the labels and units of the user."""
