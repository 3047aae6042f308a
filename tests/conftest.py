import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
settings.register_profile(
    "quick",
    max_examples=15,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_configure():
    # Parallel test workers inherit this, and then do not fight over the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def real_data():
    """Reads the events and nodes of a public data set, or skips the test."""

    def read(name, *files):
        if not os.environ.get("DCNET_DATA"):
            pytest.skip("DCNET_DATA is not set")
        folder = Path(os.environ["DCNET_DATA"]) / name
        return [pd.read_csv(next(folder.glob(f"{f}.csv*"))) for f in files or ("events", "nodes")]

    return read


@pytest.fixture
def written(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write
