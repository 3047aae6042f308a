"""Cox's baselines against a GLM with a dummy for each time, or for each sender and time."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special
from statsmodels.tools.sm_exceptions import EstimationWarning

import dcnet
from dcnet import InputError
from tests.networks import allow_thin, make_dyads, make_events, make_nodes, model_of
from tests.oracle import Weights, independent_columns, poisson

N, WIDTH = 6, 0.1037
FORMULA = f"~ same(group) + np.log1p(inertia({WIDTH})) + x_i:x_j:late_j"


class ByTick:
    """A row for each pair at risk at each tick, with the three terms of `FORMULA`."""

    def __init__(self, events, nodes, baseline, network, effects, step):
        undirected, spells = network == "undirected", nodes.set_index("node")
        sender, receiver, time = (events[x].to_numpy() for x in ("sender", "receiver", "time"))
        if undirected:
            sender, receiver = np.minimum(sender, receiver), np.maximum(sender, receiver)
        rows = []
        for tick, (t, own) in enumerate(
            sorted({(t, i if baseline == "sender" else -1) for t, i in zip(time, sender)})  # noqa: B905
        ):
            now = spells[(spells["start"] <= t) & (t < spells["stop"])]
            recent = (time < t) & (time >= t - (WIDTH // step * step + 1e-9 if step else WIDTH))
            for i, a in now.iterrows():
                for j, b in now.iterrows():
                    if i == j or own not in (i, -1) or (undirected and i > j):
                        continue
                    pair = (sender == i) & (receiver == j)
                    z = a["group"] == b["group"], np.log1p((pair & recent).sum())
                    rows.append((tick, t, i, j, (pair & (time == t)).sum(), *z, a.x * b.x * b.late))
        rows = np.array(rows, dtype=float)
        (self.tick, i, j), self.time, self.y = rows[:, [0, 2, 3]].T.astype(int), *rows[:, [1, 4]].T
        by_side = {"sender": np.eye(N)[i], "receiver": np.eye(N)[j]}
        own = [x for side, x in by_side.items() if effects in ("both", side)]
        dummies = np.hstack(
            [np.eye(self.tick.max() + 1)[self.tick], *([sum(own)] if undirected else own)]
        )
        self.z, self.dummies = rows[:, 5:], dummies[:, independent_columns(dummies)]
        self.dyad = np.minimum(i, j) * N + np.maximum(i, j)

    def fit(self, k):
        """With a weight for each row: gamma, the fitted means, Zt and the inverse information."""
        x = np.hstack([self.dummies, self.z])
        params = poisson(self.y * k, x, np.log(k))
        mu = np.exp(x @ params)
        root = np.sqrt(mu * k)[:, None]
        zt = self.z - self.dummies @ np.linalg.lstsq(self.dummies * root, self.z * root)[0]
        return params[-3:], mu, zt, np.linalg.inv(zt.T * (mu * k) @ zt)

    def errors(self, influences, mu, cov_type):
        if cov_type == "events":
            return np.sqrt(self.y @ influences**2)
        sums = pd.DataFrame(influences * (self.y - mu)[:, None]).groupby(self.dyad).sum()
        return np.sqrt((sums**2).sum())


def network_for(case):
    """Tied times; and nodes that come and go, or whose attribute changes, or neither."""
    events, nodes = make_events(N, 130), make_nodes(N).assign(start=-1.0, stop=2.0, late=1.0)
    events["time"] = np.floor(events["time"] * (20 if case == "steps" else 90)) / (
        20 if case == "steps" else 90
    )
    if case in ("spells", "presence"):
        nodes.loc[0, "start"], nodes.loc[1, "stop"] = events["time"].median(), 0.8
    if case == "attributes":
        nodes = pd.concat([nodes.assign(stop=0.5), nodes.assign(start=0.5, late=2.0)])
    if case in ("spells", "presence"):
        for end in ("sender", "receiver"):
            own = nodes.loc[events[end], ["start", "stop"]].to_numpy()
            events = events[(own[:, 0] <= events["time"]) & (events["time"] < own[:, 1])]
    return events, nodes


CASES = [
    ("plain", "sender", "directed", "both"),
    ("plain", "sender", "directed", "sender"),
    ("plain", "common", "directed", "both"),
    ("plain", "common", "directed", "none"),
    ("plain", "common", "undirected", "both"),
    *(
        (x, y, "directed", "both")
        for x in ("spells", "presence", "attributes", "steps")
        for y in ("sender", "common")
    ),
]


@allow_thin
@pytest.mark.parametrize(("case", "baseline", "network", "effects"), CASES)
def test_against_the_glm(monkeypatch, case, baseline, network, effects):
    monkeypatch.setattr("dcnet._design.layout._SPELL_COST", 0 if case == "presence" else np.inf)
    monkeypatch.setattr("dcnet._fitting.tick_system._DIRECT_WORK", 10**6 * (case == "steps"))
    (events, nodes), step = network_for(case), 0.05 if case == "steps" else None
    formula = FORMULA.replace(":late_j", "") if network == "undirected" else FORMULA
    options = {"network": network, "effects": effects, "time_step": step}
    model = model_of(formula, events, nodes, spells=("start", "stop"), **options)
    order = [np.argmax([word in x for x in model.exog_names]) for word in ("same", "inert", "x_i")]
    assert (model.record.sample.design.index.presence is not None) == (case == "presence")
    rows = ByTick(events, nodes, baseline, network, effects, step)
    gamma, mu, zt, inverse = rows.fit(np.ones(len(rows.y)))
    for cov_type in ("dyad", "events"):
        res = model.fit(1, np.inf, baseline=baseline, cov_type=cov_type, small_sample=False)
        np.testing.assert_allclose(res.params.iloc[0, order], gamma, atol=1e-6)
        errors = rows.errors(zt @ inverse, mu, cov_type)
        np.testing.assert_allclose(res.bse.iloc[0, order], errors, atol=1e-6)
    if step:
        return
    totals = np.bincount(events["sender"]) if baseline == "sender" else np.array([len(events)])
    partial = special.xlogy(rows.y, mu / np.bincount(rows.tick, mu)[rows.tick]).sum()
    assert res.llf == pytest.approx(partial + (special.xlogy(totals, totals) - totals).sum())

    weights = Weights(0.45, 0.4)
    k, corrected = weights.plain(rows.time), weights.corrected(rows.time)
    gamma, mu, zt, inverse = rows.fit(k)
    res = model.fit([0.45], 0.4, baseline=baseline, small_sample=False)
    np.testing.assert_allclose(res.params_raw.iloc[0, order], gamma, atol=1e-6)
    wanted = gamma + inverse @ (rows.y * corrected @ zt)
    np.testing.assert_allclose(res.params.iloc[0, order], wanted, atol=1e-6)
    excess = zt.T * (rows.y * (k - corrected)) @ zt
    influences = (zt * corrected[:, None] + zt @ inverse @ excess * k[:, None]) @ inverse
    np.testing.assert_allclose(
        res.bse.iloc[0, order], rows.errors(influences, mu, "dyad"), atol=1e-6
    )


@pytest.mark.parametrize("baseline", ["common", "sender"])
def test_a_fixed_design_is_the_same_under_any_baseline(baseline):
    model = model_of("~ same(group) + w", make_events(), make_nodes(), dyads=make_dyads())
    for bandwidth in (0.2, np.inf):
        smooth, free = (model.fit(3, bandwidth, baseline=x) for x in ("smooth", baseline))
        pd.testing.assert_frame_equal(free.params, smooth.params, atol=1e-6)
        pd.testing.assert_frame_equal(
            free.pooled().conf_int(), smooth.pooled().conf_int(), rtol=0.02
        )
    pd.testing.assert_frame_equal(free.bse, smooth.bse)
    assert (free.llf, free.aic) == pytest.approx((smooth.llf, smooth.aic))


def sittings(rng, n=25, count=900):
    """Senders write several messages at a go, by day, to receivers drawn at random."""
    starts = (rng.integers(100, size=count) + rng.uniform(0, 0.3, count)) / 100
    sitting = np.repeat(np.arange(count), rng.integers(1, 9, count))
    sender = rng.integers(n, size=count)[sitting]
    receiver = (sender + rng.integers(1, n, len(sender))) % n
    time = starts[sitting] + rng.uniform(0, 2e-4, len(sender))
    return pd.DataFrame({"sender": sender, "receiver": receiver, "time": time})


@allow_thin
@pytest.mark.parametrize("term", ["I(1 * (inertia(3e-4) > 0))", "inertia(half_life=2e-4)"])
def test_sittings_do_not_pass_for_memory(term):
    events = sittings(np.random.default_rng(0))
    model = model_of(f"~ {term}", events)
    smooth, default = model.fit(3, baseline="smooth"), model.fit(3)
    assert smooth.pooled().tvalues.iloc[0] > 10
    assert abs(default.pooled().tvalues.iloc[0]) < 3
    assert "sittings" in str(smooth.summary()) and "sittings" not in str(default.summary())
    # The smooth fit's false memory predicts the clock, but not the receivers.
    fits = {"smooth": smooth, "default": default, "none": model_of("~ 1", events).fit(1)}
    table = dcnet.compare(fits, folds=3)
    assert table.index[-1] == "smooth" and table.eval("-difference / std_err").iloc[-1] > 5
    assert abs(table["difference"].iloc[1]) < 10


@allow_thin
def test_everything_works_on_a_default_fit_with_history():
    events = make_events(m=3000)
    model = model_of("~ same(group) + np.log1p(reciprocity(0.02))", events, make_nodes())
    res = model.fit([0.3, 0.6, 0.9])
    loaded = pickle.loads(pickle.dumps(res))
    assert "profile, sender baseline" in str(loaded.summary())
    pd.testing.assert_frame_equal(loaded.at(0.4).conf_int(), res.at(0.4).conf_int())
    smooth = model.fit(res.times, res.bandwidth, baseline="smooth")
    # These events have no clock, so the two fits differ by noise alone.
    for answer in (lambda r: r.summary_frame(simultaneous=True), lambda r: r.node_effects()):
        found, wanted = answer(res), answer(smooth)
        assert ((found["estimate"] - wanted["estimate"]) / wanted["std_err"]).abs().max() < 1
        np.testing.assert_allclose(*(x.eval("upper - lower") for x in (found, wanted)), rtol=0.25)
    np.testing.assert_allclose(res.predict(events[:5]), smooth.predict(events[:5]), rtol=0.2)
    assert res.gof().senders["fitted"].iloc[-12:].sum() == pytest.approx(3000, rel=0.03)
    assert res.test_trend("coef", n_boot=99, rng=0).pvalue > 0.01
    assert res.test_heterogeneity(n_boot=99, rng=0).pvalue < 0.05


@allow_thin
def test_what_auto_means():
    events, nodes = network_for("spells")

    def chosen(formula, bandwidth=0.5, **options):
        return model_of(formula, events, nodes, **options).fit(1, bandwidth).record.spec.baseline

    assert chosen("~ inertia(0.1)") == "sender"
    assert chosen("~ inertia(0.1)", effects="receiver") == "common"
    assert chosen("~ inertia(0.1)", network="undirected") == "common"
    assert chosen("~ same(group)", spells=("start", "stop")) == "common"
    assert chosen("~ inertia(0.1)", np.inf) == chosen("~ same(group)") == "smooth"
    with pytest.raises(InputError, match=r'no senders\. Use baseline="common"'):
        model_of("~ 1", events, network="undirected").fit(baseline="sender")
    with pytest.raises(InputError, match='method="paper" has a smooth baseline'):
        model_of("~ 1", events).fit(method="paper", baseline="common")


def test_a_term_that_the_baseline_absorbs_is_reported_as_absorbed():
    model = model_of("~ np.log1p(activity(0.02)) + same(group)", make_events(), make_nodes())
    with pytest.warns(EstimationWarning, match="activity.*absorbed by the baseline"):
        res = model.fit([0.5], 0.3)
    assert res.params.isna().iloc[0].tolist() == [True, False]
    assert model.fit([0.5], 0.3, baseline="common").params.notna().all().all()


@allow_thin
def test_the_bias_from_thin_nodes_is_estimated_and_flagged():
    """Poisson events have no memory, so the mean t statistic is all bias."""
    found = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        events = {end: rng.integers(60, size=600) for end in ("sender", "receiver")}
        model = model_of("~ inertia(0.3)", events | {"time": rng.random(600)}, self_loops="keep")
        res = model.fit(1, 0.15, baseline="smooth")
        found.append((res.pooled().tvalues.iloc[0], res.record.derived.pooled.own_event_bias[0]))
    seen, estimated = np.mean(found, axis=0)
    assert seen < -1.5 and estimated == pytest.approx(seen, rel=0.4)
    assert "errors too low" in " ".join(str(res.summary()).split())


@allow_thin
def test_simulate_keeps_the_observed_clock():
    events = make_events().sort_values("time", ignore_index=True)
    res = model_of("~ np.log1p(inertia(0.02))", events).fit(1)
    drawn = res.simulate(0, keep="senders")
    np.testing.assert_allclose(drawn[["sender", "time"]], events[["sender", "time"]])
    assert (drawn["receiver"] != events["receiver"]).mean() > 0.7
    assert (res.simulate(0, keep="times")["sender"] != events["sender"]).mean() > 0.7
