"""Example networks."""

from dcnet.datasets._collaboration import load_collaboration
from dcnet.datasets._dataset import Dataset
from dcnet.datasets._flights import load_flights

__all__ = ["Dataset", "load_collaboration", "load_flights"]
