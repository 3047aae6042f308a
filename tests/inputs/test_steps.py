"""Times that come in steps: finding them, the window, smoothing and history."""

import numpy as np
import pandas as pd
import pytest

from dcnet import DCCoxNetwork, InputError
from tests.networks import allow_thin, assert_same_fit, make_events, make_nodes
from tests.oracle import all_pairs, independent_columns, poisson

pytestmark = [allow_thin, pytest.mark.filterwarnings("ignore:Left out")]
NODES, EVENTS = make_nodes(), make_events(m=600)
DATES = pd.date_range


def stepped(labels, events=EVENTS):
    return events.assign(time=labels[(events["time"] * len(labels)).astype(int)])


def model(events, formula="~ same(group)", **options):
    return DCCoxNetwork.from_formula(formula, events, options.pop("nodes", NODES), **options)


@pytest.mark.parametrize(
    ("labels", "step"),
    [
        (np.arange(1990, 2002), "1"),
        (np.arange(12) * 4 + 1970, "4"),
        (np.arange(12) * 0.1 + 0.3, "0.1"),
        (pd.period_range("2001-11", periods=12, freq="M"), "1 month"),
        (pd.period_range("2001", periods=12, freq="Q"), "3 months"),
        (pd.period_range("2001", periods=12, freq="W"), "7 days"),
        (DATES("1965", periods=12, freq="YS"), "1 year"),
        (DATES("2001", periods=12, freq=pd.offsets.YearEnd()), "1 year"),
        (DATES("2001", periods=12, freq=pd.offsets.QuarterEnd()), "3 months"),
        (DATES("2001", periods=12, freq=pd.offsets.MonthEnd(), tz="Asia/Tokyo"), "1 month"),
        (DATES("2001", periods=12, freq="MS") + pd.Timedelta("14D"), "1 month"),
        (DATES("2021-03-22", periods=12, tz="Europe/Berlin"), "1 day"),
        (DATES("2021-03-22 12:00", periods=12), "1 day"),
        (DATES("2021-10-30 22:00", periods=12, freq="h", tz="Europe/Berlin"), "1 hour"),
        (pd.to_timedelta(np.arange(12) * 20, "s"), "20 seconds"),
    ],
)
def test_every_kind_of_step_gives_the_same_fit(labels, step):
    found, plain = model(stepped(labels)), model(stepped(np.arange(12)))
    assert found.time_step == step
    res = found.fit("steps")
    assert_same_fit(res, plain.fit("steps"))
    assert step in str(res.summary())
    assert_same_fit(found.fit(labels, res.bandwidth), res)
    drawn, times = res.simulate(0)["time"], res.gof().senders.index.levels[0]
    assert set(drawn) == set(res.times) == set(times) >= set(res.test_trend(n_boot=9).times)
    if not isinstance(labels, np.ndarray):
        assert list(res.times) == list(labels) and found.window == (labels[0], labels[-1])
    assert model(stepped(np.delete(labels, [1, 5, 6]))).time_step == step


def test_continuous_times_stay_continuous_unless_a_step_is_given():
    assert model(EVENTS).time_step is None
    assert model(EVENTS.assign(time=np.arange(600))).time_step is None
    assert model(stepped(np.arange(12)), time_step=None).time_step is None
    stamps = EVENTS.assign(time=pd.Timestamp("2001") + EVENTS["time"] * pd.Timedelta("365D"))
    by_month = stamps.assign(time=stamps["time"].dt.to_period("M"))
    assert_same_fit(*(model(x, time_step="M").fit("steps", "3M") for x in (stamps, by_month)))
    assert model(stamps, time_step="W").window[0].day_name() == "Monday"
    arrays = DCCoxNetwork(EVENTS.to_numpy(), time_step=0.25)
    assert arrays.window == (0, 0.75)
    with pytest.raises(InputError, match="needs times in steps"):
        model(EVENTS).fit("steps")


@pytest.mark.parametrize(
    ("window", "wanted"),
    [
        (None, (2000, 2009)),
        ((2000, 2010), (2000, 2009)),
        ((1999.5, 2009.5), (2000, 2009)),
        ((1999, 2012), (2000, 2011)),
        ((2003, 2005), (2003, 2005)),
        ((2003, 2003), (2003, 2003)),
    ],
)
def test_the_window_holds_whole_steps(window, wanted):
    events = stepped(np.arange(2000, 2010))
    res = model(events, "~ 1", window=window, effects="none").fit(window or 2, np.inf)
    assert res.model.window == wanted
    assert res.nobs == events["time"].between(*wanted).sum()
    assert res.baseline.iloc[0] == pytest.approx(res.nobs / 132 / (wanted[1] - wanted[0] + 1))


def test_rates_stay_per_day():
    events = stepped(pd.period_range("2001-01", periods=4, freq="M"))
    res = model(events, "~ 1", effects="none").fit("steps", "10D")
    per_step = events.groupby("time").size().to_numpy() / 132
    np.testing.assert_allclose(res.baseline * [31, 28, 31, 30], per_step)
    pair = pd.DataFrame({"sender": 0, "receiver": 1, "time": res.times})
    np.testing.assert_allclose(res.predict(pair), res.baseline)
    np.testing.assert_allclose(res.predict(pair, per_step=True), per_step)


def pair_steps(n, labels):
    pairs = pd.DataFrame(dict(zip(("sender", "receiver"), all_pairs(n), strict=True)))
    return pairs.merge(pd.DataFrame({"time": labels}), how="cross")


def fit_rows(rows, z, weights=1.0):
    ends = np.hstack([np.eye(rows[end].max() + 1)[rows[end]] for end in ("sender", "receiver")])
    x = np.column_stack([z, ends[:, independent_columns(ends)]])
    params = poisson((rows["y"] * weights).to_numpy(), x, np.log(weights + np.zeros(len(x))))
    return params, x


def test_events_and_exposure_get_one_weight_in_a_step():
    rng, rows = np.random.default_rng(0), pair_steps(8, np.arange(9))
    rows["x"] = rng.normal(size=len(rows))
    rows["y"] = rng.poisson(np.exp(0.1 * rows["x"] * rows["time"]))
    res = DCCoxNetwork.from_formula("~ x", rows, dyads=rows, counts="y").fit([0, 3.4], 1.5)
    for t, found in zip((0, 3), res.times, strict=True):
        gaps = rows["time"].to_numpy() - t
        k = np.exp(-0.5 * (gaps / 1.5) ** 2)
        params, x = fit_rows(rows, rows["x"], k)
        powers = np.vander(gaps, 3, increasing=True)
        quadratic = k * (powers @ np.linalg.solve(powers.T * k @ powers, [k.sum(), 0, 0]))
        mu = np.exp(x @ params)
        step = np.linalg.solve(x.T * (k * mu) @ x, x.T @ (quadratic * (rows["y"] - mu)))
        assert res.params_raw.loc[found, "x"] == pytest.approx(params[0], abs=1e-6)
        assert res.params.loc[found, "x"] == pytest.approx(params[0] + step[0], abs=1e-6)


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize(
    ("frequency", "count", "width", "back"),
    [
        ("YS", 9, "2Y", {"years": 2}),
        ("YS", 9, "365D", {"years": 1}),
        ("MS", 16, "3M", {"months": 3}),
        ("MS", 16, "30D", {"months": 1}),
        ("D", 75, "7D", {"days": 7}),
        ("D", 75, "1M", {"months": 1}),
    ],
)
def test_history_counts_whole_earlier_steps(frequency, count, width, back, zone):
    labels = DATES("2020-01-31", periods=count, freq=frequency)
    rows = pair_steps(6, labels)
    rows["y"] = np.random.default_rng(0).poisson(0.4, len(rows))
    seen = np.array([(labels < t) & (labels >= t - pd.DateOffset(**back)) for t in labels])
    past = np.zeros((6, 6, count))
    past[all_pairs(6)] = rows["y"].to_numpy().reshape(30, count) @ seen.T
    z = np.log1p([past[all_pairs(6)].ravel(), past[all_pairs(6)[::-1]].ravel()]).T
    inside = (rows["time"] >= labels[3]).to_numpy()
    params, x = fit_rows(rows[inside], z[inside])

    rows["time"] = rows["time"].dt.tz_localize(zone)
    formula = f"~ np.log1p(inertia('{width}')) + np.log1p(reciprocity('{width}'))"
    res = DCCoxNetwork.from_formula(formula, rows, counts="y", window=(labels[3], None)).fit(
        1, np.inf
    )
    np.testing.assert_allclose(res.params.iloc[0], params[:2], atol=1e-6)
    np.testing.assert_allclose(res.predict(rows[inside], per_step=True), np.exp(x @ params), 1e-5)


def test_a_look_back_below_one_step_is_refused():
    with pytest.raises(InputError, match="shorter than the data's step of 1 month"):
        model(stepped(DATES("2001", periods=12, freq="MS")), "~ inertia('7D')")


def test_a_simulation_feeds_on_earlier_steps_only():
    rng, rows = np.random.default_rng(0), pair_steps(20, np.arange(40))
    y = np.zeros((20, 20, 41), dtype=int)
    for t in range(40):
        y[..., t + 1] = rng.poisson(0.15 * np.exp(y[..., t].T > 0))
    rows["y"] = y[all_pairs(20)][:, 1:].ravel()
    formula = "~ I(reciprocity(1) > 0) + I(reciprocity(3) > 0)"
    res = DCCoxNetwork.from_formula(formula, rows, counts="y").fit(1, np.inf)
    drawn = res.simulate(0)
    again = DCCoxNetwork.from_formula(formula, drawn).fit(1, np.inf)
    assert (abs(again.params - res.params) < 3 * again.bse).all().all()
    assert len(drawn) == pytest.approx(res.nobs, rel=0.1)


def test_spells_are_read_at_each_steps_own_time():
    events = stepped(np.arange(6))
    events = events[(events["time"] >= 3) | ((events["sender"] > 0) & (events["receiver"] > 0))]
    fits = [
        model(events, nodes=NODES.assign(start=[start] + [None] * 11), spells=("start", None))
        for start in (2.2, 3)
    ]
    assert_same_fit(*(fit.fit("steps", 2) for fit in fits))
    with pytest.raises(InputError, match="each step's own time"):
        model(events, nodes=NODES.assign(start=[3.2] + [None] * 11), spells=("start", None))


def test_whole_years_are_labelled_as_integers():
    yearly = model(stepped(np.arange(2000, 2005)))
    res = yearly.fit("steps")
    assert str(yearly.window) == "(2000, 2004)"
    assert list(map(str, res.times)) == ["2000", "2001", "2002", "2003", "2004"]
    assert res.simulate(rng=0)["time"].dtype == np.int64
    assert res.params.loc[2001.0].equals(res.params.loc[2001])
    assert yearly.fit([2000, 2001.5]).times.tolist() == [2000, 2001.5]
