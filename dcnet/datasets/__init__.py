"""Example networks."""

from dcnet.datasets._collaboration import load_collaboration
from dcnet.datasets._dataset import Dataset
from dcnet.datasets._flights import load_flights
from dcnet.datasets._papers import load_papers

__all__ = ["Dataset", "load_collaboration", "load_flights", "load_papers"]
