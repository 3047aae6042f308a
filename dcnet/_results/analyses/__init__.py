"""The parts of the results that are computed from the events on demand."""
