"""Save fits of a thin network with all their public numbers, as the installed release has them.

With a format's release on the path, run ``python tests/saved/record.py tests/saved/format_4``.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import dcnet

FORMULAS = {
    "thin": "~ g_i:g_j",
    "thin_history": "~ g_i:g_j + np.log1p(inertia(0.2))",
}
# From format 4 on: the options of the model, and those of the fit.
LASTING = {
    "thin_constant": ({}, {"constant": "np.log1p(inertia(0.2))"}),
    "thin_tied": ({"pair_effects": True}, {"bandwidth": 0.2}),
}


def thin_network():
    """The third group has few events, and none late in the window."""
    rng, n = np.random.default_rng(0), 14
    g = np.repeat(list("abc"), (7, 5, 2))
    chances = np.where(g == "c", 0.25, 1) / 12.5
    events = pd.DataFrame({end: rng.choice(n, 500, p=chances) for end in ("sender", "receiver")})
    events = events.assign(time=rng.random(500)).query("sender != receiver")
    return events.query("sender < 12 or time < 0.6"), pd.DataFrame({"node": range(n), "g": g})


def public_numbers(res, version=2):
    """Each answer's numbers by name, as far as a fit of that format had the call."""
    pairs = pd.DataFrame({"sender": [0, 12, 8], "receiver": [13, 3, 9], "time": [0.1, 0.45, 0.9]})
    calls = {
        "coefficients": lambda: res.summary_frame(simultaneous=True),
        "covariance": res.cov_params,
        "bandwidth": lambda: res.bandwidth,
        "between times": lambda: res.at(0.4).conf_int(),
        "pooled": lambda: res.pooled().conf_int(),
        "baseline": lambda: res.baseline,
        "senders": res.node_effects,
        "receivers": lambda: res.node_effects("receiver", normalize="center"),
        "by reference": lambda: res.node_effects(normalize="reference", reference=0),
        "predict": lambda: res.predict(pairs),
        "fitted counts": lambda: res.gof().senders,
        "dispersion": lambda: [res.gof().dispersion, res.gof().frailty_variance],
        "simulate": lambda: res.simulate(0),
        "trend": lambda: res.test_trend(n_boot=19, rng=0).parts,
        "heterogeneity": lambda: res.test_heterogeneity(n_boot=19, rng=0).parts,
    }
    if version > 1:
        calls |= {
            "activity": lambda: res.node_effects(normalize="activity"),
            "changes": lambda: res.node_changes(0.2, 0.8).sort_index(),
            "mixing": lambda: res.mixing("g"),
            "pooled mixing": lambda: res.mixing("g", pooled=True),
        }
    if version > 3:
        calls |= {
            "coefficient changes": lambda: res.coef_changes(0.2, 0.8),
            "prediction": lambda: res.get_prediction(pairs).summary_frame(),
        }
        if res.record.model.description.options.ties:
            calls = {x: calls[x] for x in calls if "mixing" not in x and x != "heterogeneity"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        frames = {
            name: pd.DataFrame(call()).select_dtypes("number") for name, call in calls.items()
        }
    return {f"{name}/{k}": x[k].to_numpy(float) for name, x in frames.items() for k in x}


def record(folder):
    version, fits = int(folder.name[-1]), {name: (x, {}, {}) for name, x in FORMULAS.items()}
    if version > 3:
        fits |= {x: ("~ same(g) + np.log1p(inertia(0.2))", *LASTING[x]) for x in LASTING}
    for name, (formula, for_model, for_fit) in fits.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = dcnet.DCCoxNetwork.from_formula(
                formula, *thin_network(), window=(0, 1), **for_model
            )
            res = model.fit(5, **for_fit)
        res.save(folder / f"{name}.pkl")  # before anything is derived and kept
        np.savez_compressed(folder / f"{name}.npz", **public_numbers(res, version))


if __name__ == "__main__":
    record(Path(sys.argv[1]))
