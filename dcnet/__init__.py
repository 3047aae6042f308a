"""Degree-corrected Cox network models for timestamped interactions."""

from dcnet import datasets
from dcnet._base.errors import InputError
from dcnet._files.read import read_table
from dcnet._model.model import DCCoxNetwork
from dcnet._results.comparison import compare
from dcnet._results.gof import GoodnessOfFit
from dcnet._results.hypothesis import NetworkTestResults
from dcnet._results.point import PointResults
from dcnet._results.prediction import PredictionResults
from dcnet._results.results import DCCoxNetworkResults
from dcnet._simulation.from_parameters import simulate
from dcnet._storage import load
from dcnet._version import __version__

__all__ = [
    "DCCoxNetwork",
    "DCCoxNetworkResults",
    "GoodnessOfFit",
    "InputError",
    "NetworkTestResults",
    "PointResults",
    "PredictionResults",
    "__version__",
    "compare",
    "datasets",
    "load",
    "read_table",
    "simulate",
]
