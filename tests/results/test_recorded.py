"""A saved fit gives the numbers that its release gave."""

from pathlib import Path

import numpy as np
import pytest

import dcnet
from dcnet._storage.archive import FORMAT_VERSION
from tests.saved.record import FORMULAS, LASTING, public_numbers

# These were wrong, and later releases correct them for saved fits too. Format 1's tests and
# dispersion assumed Poisson noise within pairs. Format 2's mixing() had a biased correction where
# covariates change. Draws with history follow the same rates, but from other random numbers.
CHANGED = {
    (1, "thin"): ("dispersion", "trend", "heterogeneity"),
    (1, "thin_history"): ("dispersion", "trend", "heterogeneity", "simulate"),
    (2, "thin_history"): ("mixing/estimate", "mixing/lower", "mixing/upper", "mixing/ratio"),
}


FITS = [
    (version, name)
    for version in range(1, FORMAT_VERSION + 1)
    for name in (*FORMULAS, *(LASTING if version > 3 else ()))
]


@pytest.mark.parametrize(("version", "name"), FITS)
def test_every_public_number_of_a_saved_fit(version, name, tmp_path):
    path = Path(__file__).parents[1] / "saved" / f"format_{version}" / name
    dcnet.load(path.with_suffix(".pkl")).save(tmp_path / "again.pkl")
    res = dcnet.load(tmp_path / "again.pkl")
    assert name in LASTING or res.params.isna().any().any()
    found = public_numbers(res, version)
    with np.load(path.with_suffix(".npz")) as recorded:
        kept = [key for key in recorded if not key.startswith(CHANGED.get((version, name), ()))]
        assert len(kept) > 35
        for key in kept:
            np.testing.assert_allclose(found[key], recorded[key], 1e-4, 1e-5, err_msg=key)
