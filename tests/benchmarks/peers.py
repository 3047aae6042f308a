"""The measurements beside other packages. Each first checks that the estimates agree."""

from functools import partial

import numpy as np
import pandas as pd
from statsmodels.duration.hazard_regression import PHReg

from dcnet import DCCoxNetwork
from tests.benchmarks.cases import BANDWIDTH, categorical, history_terms, timed_fit
from tests.benchmarks.measuring import real_table, timed
from tests.networks import main_design, model_of, replying_network, trade_panel


def _fepois(formula, table, vcov, repeats=1):
    import pyfixest

    return timed(lambda: pyfixest.fepois(formula, table, vcov=vcov), repeats)


def _fepois_at_times(events, exog, res):
    """Seconds a time for the same estimates, with errors clustered by dyad and with plain ones.

    Building the table of pairs is not counted.
    """
    n = len(exog)
    i, j = np.nonzero(1 - np.eye(n))
    pairs = pd.DataFrame({"i": i, "j": j, "dyad": np.minimum(i, j) * n + np.maximum(i, j)})
    pairs[["z1", "z2"]] = exog[i, j]
    seconds, keys = {"by dyad": [], "plain": []}, events["sender"] * n + events["receiver"]
    for t in res.times[[12, 25, 37]]:
        weights = np.exp(-0.5 * ((events["time"] - t) / BANDWIDTH) ** 2)
        pairs["y"] = np.bincount(keys, weights, n * n)[i * n + j]
        for name, vcov in zip(seconds, ({"CRV1": "dyad"}, "iid"), strict=True):
            took, peer = _fepois("y ~ z1 + z2 | i + j", pairs, vcov)
            np.testing.assert_allclose(peer.coef(), res.params_raw.loc[t], atol=1e-5)
            seconds[name].append(took)
    return {name: min(values) for name, values in seconds.items()}


def thousand_nodes(design):
    if design == "dense":
        rng = np.random.default_rng(0)
        truth = main_design(1000, rng)
        events, exog = truth.draw(rng), truth.exog
        build = partial(DCCoxNetwork, events, exog, window=(0, 1))
    else:
        events, nodes, build = categorical(1000, 100_000)
        group, level = nodes["group"].to_numpy(dtype=object), nodes["level"].to_numpy()
        exog = np.dstack([group[:, None] == group, abs(level[:, None] - level)])
    seconds, res = timed_fit(build, 2 if design == "dense" else 5)
    return {"fit": seconds} | _fepois_at_times(events, exog, res)


def _with_dyads(table):
    codes = pd.factorize(table[["sender", "receiver"]].to_numpy().ravel())[0].reshape(-1, 2)
    return table.assign(dyad=codes.min(axis=1) * (codes.max() + 1) + codes.max(axis=1))


def panel(terms):
    """The default fit and summary, and one fepois call with the same effects and clusters."""
    table = _with_dyads(trade_panel(200, 30, np.random.default_rng(0), kept=1))

    def fit():
        options = {"dyads": table, "time": "year", "counts": "trade"}
        res = DCCoxNetwork.from_formula(f"~ {terms}", table, **options).fit()
        return res, str(res.summary())

    ours, (res, _) = timed(fit, 2)
    formula = f"trade ~ {terms.replace('np.', '')} | sender^year + receiver^year"
    theirs, peer = _fepois(formula, table, {"CRV1": "dyad"}, 2)
    np.testing.assert_allclose(peer.coef(), res.pooled().params, atol=1e-5)
    return ours, theirs


def three_way():
    """A constant `rta` beside exporter-year, importer-year and pair effects."""
    names = {"exporter": "sender", "importer": "receiver"}
    table = _with_dyads(real_table("trade", "flows").rename(columns=names))
    options = {"dyads": table, "time": "year", "counts": "trade", "self_loops": "keep"}

    def fit(bias_correction):
        model = DCCoxNetwork.from_formula("~ rta", table, pair_effects=True, **options)
        return model.fit(constant=True, bias_correction=bias_correction).pooled().params

    plain, params = timed(partial(fit, False), 3)
    formula = "trade ~ rta | sender^year + receiver^year + sender^receiver"
    theirs, peer = _fepois(formula, table, {"CRV1": "dyad"}, 3)
    np.testing.assert_allclose(peer.coef(), params, atol=1e-5)
    return {"uncorrected": plain, "corrected": timed(partial(fit, True), 2)[0], "peer": theirs}


def _choice_rows(events, group, look_back):
    """A row for each event and possible receiver: the event, whether it was chosen, and Z."""
    sender, receiver, time = (events.sort_values("time")[x].to_numpy() for x in events)
    n, firsts = len(group), np.searchsorted(time, time - look_back)
    counts = np.empty((len(time), 2, n))
    for k, (i, first) in enumerate(zip(sender, firsts, strict=True)):
        senders, receivers = sender[first:k], receiver[first:k]
        counts[k, 0] = np.bincount(receivers[senders == i], minlength=n)
        counts[k, 1] = np.bincount(senders[receivers == i], minlength=n)
    event, j = np.nonzero(sender[:, None] != np.arange(n))
    terms = group[sender[event]] == group[j], np.log1p(counts[event, :, j]), np.eye(n)[j, 1:]
    return event, j == receiver[event], np.column_stack(terms)


def choice(n, n_events):
    """The static fit with a baseline for each sender, and Cox regression with a stratum an event.

    The peer has a dummy for each receiver, and is not charged for building its rows.
    """
    events, nodes = replying_network(n, n_events, np.random.default_rng(0))
    build = partial(model_of, "~ same(group)" + history_terms(2, 0.03), events, nodes)
    ours, res = timed_fit(build, 3, times=1, bandwidth=np.inf, baseline="sender")
    event, chosen, z = _choice_rows(events, nodes["group"].to_numpy(dtype=object), 0.03)
    # Its Newton steps have no line search, and diverge on some networks.
    theirs, peer = timed(lambda: PHReg(np.ones(len(z)), z, chosen, strata=event).fit(maxiter=15))
    np.testing.assert_allclose(peer.params[:3], res.params.iloc[0], atol=1e-6)
    return {"fit": ours, "peer": theirs, "rows": len(z)}
