"""Times as text and as coded numbers, zones, and widths."""

import pickle
from dataclasses import replace

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from dcnet import DCCoxNetwork, InputError
from tests.networks import dated, make_events, make_nodes

EVENTS, NODES = dated(make_events(m=600)).sort_values("time", ignore_index=True), make_nodes()
TIMES = EVENTS["time"]
PACIFIC = TIMES.dt.tz_localize("UTC").dt.tz_convert("America/Los_Angeles")


def model(times, formula="~ same(group)", nodes=NODES, **options):
    return DCCoxNetwork.from_formula(formula, EVENTS.assign(time=times), nodes, **options)


def assert_same_times(found, wanted):
    assert found.window == wanted.window
    np.testing.assert_allclose(found.endog, wanted.endog)


@pytest.mark.parametrize(
    "pattern",
    [
        "%a, %d %b %Y %H:%M:%S %z (%Z)",
        "%a %b %d %H:%M:%S %z %Y",
        "%a %b %d %Y %H:%M:%S GMT%z",
        "%d %b %y %H:%M:%S %Z",
        "%m/%d/%Y %I:%M:%S %p %z",
        "%Y-%m-%dT%H:%M:%S%z",
    ],
)
def test_offsets_keep_their_sign(pattern):
    assert_same_times(model(PACIFIC.dt.strftime(pattern)), model(PACIFIC))


def test_a_zone_with_no_sure_meaning_is_refused():
    with pytest.raises(InputError, match="no sure meaning"):
        model(TIMES.dt.strftime("%Y-%m-%d %H:%M IST"))


@pytest.mark.parametrize("pattern", ["%d/%m/%y", "%d-%b-%y", "%m/%d/%y"])
@pytest.mark.parametrize("given", [False, True])
def test_two_digit_years_stay_in_the_past(pattern, given):
    old = (pd.Timestamp("1920-01-01") + 25 * (TIMES - TIMES[0])).dt.floor("D")
    with pytest.warns(ValueWarning, match="read as 1920 to 1987"):
        found = model(old.dt.strftime(pattern), time_format=pattern if given else None)
    assert_same_times(found, model(old))


def test_a_leading_short_year_needs_its_pattern():
    text = TIMES.dt.strftime("%y/%m/%d")
    with pytest.raises(InputError, match="time_format='%y/%m/%d'"):
        model(text)
    assert_same_times(model(text, time_format="%y/%m/%d"), model(TIMES.dt.floor("D")))
    with pytest.raises(InputError, match="do not match time_format"):
        model(text, time_format="%Y-%m")


@pytest.mark.parametrize(("pattern", "step"), [("%Y%m%d", "1 day"), ("%Y%m", "1 month")])
def test_digits_that_are_dates(pattern, step):
    digits = TIMES.dt.strftime(pattern).astype(int)
    with pytest.warns(ValueWarning, match=f"looks like dates.*time_format='{pattern}'"):
        model(digits)
    found = model(digits, time_format=pattern)
    assert found.time_step == step
    assert found.fit([digits[300]], np.inf).times[0].strftime(pattern) == str(digits[300])


@pytest.mark.parametrize(("unit", "factor"), [("s", 1), ("ms", 10**3), ("ns", 10**9)])
def test_unix_time(unit, factor):
    numbers = TIMES.dt.as_unit("s").astype(np.int64) * factor
    assert f'time_unit="{unit}"' in str(model(numbers).fit(1, np.inf).summary())
    nodes = NODES.assign(joined=numbers[0])
    found = model(numbers, nodes=nodes, time_unit=unit, spells=("joined", None))
    assert_same_times(found, model(TIMES))
    res = pickle.loads(pickle.dumps(found.fit(1, "200D")))
    assert res.at(numbers[300]).params.equals(res.at(TIMES[300]).params)


def test_times_that_clocks_skip_or_repeat_and_spells_that_never_end():
    nodes = NODES.assign(stop="9999-12-31 23:59:59")
    found = model(PACIFIC, nodes=nodes, spells=(None, "stop"))
    times = found.fit(["2002-04-07 02:30", "2002-10-27 01:30"], np.inf).times
    assert list(times.strftime("%H:%M %z")) == ["03:00 -0700", "01:30 -0700"]


def test_a_zone_without_a_name_keeps_its_clocks():
    times = PACIFIC.dt.tz_convert(dateutil.tz.gettz("America/New_York"))
    assert model(times).fit(["2002-07-01"], np.inf).times[0] == pd.Timestamp(
        "2002-07-01 04:00", tz="UTC"
    )


@pytest.mark.parametrize("width", ["30,5D", "1 000D", "P1M15D", "1 month 2 days", "1.2.3D", "1e3D"])
def test_widths_are_read_strictly(width):
    with pytest.raises(InputError, match="not a fixed length"):
        model(TIMES).fit(1, width)


@pytest.mark.parametrize("width", ["300.5D", "300 days 12:00:00", "300D 12h", "P300DT12H", "7212H"])
def test_widths(width):
    assert model(TIMES).fit(1, width).bandwidth.coef == pd.Timedelta(days=300.5)


@pytest.mark.parametrize(
    ("words", "days"),
    [
        ("2 years", 730.5),
        ("6 Months", 182.625),
        ("P6M", 182.625),
        ("1 year 6 months", 547.875),
        ("26 weeks", 182),
        ("26 WKS, 1 day", 183),
        ("2 quarters", 182.625),
    ],
)
def test_widths_in_words(words, days):
    found, wanted = (
        model(TIMES, f"~ inertia({x!r}) + reciprocity(half_life={x!r})", effects="none").fit(
            1, np.inf
        )
        for x in (words, f"{days}D")
    )
    assert model(TIMES).fit(1, words).bandwidth.coef == pd.Timedelta(days=days)
    np.testing.assert_allclose(found.params, wanted.params)


def test_steps_in_words_and_an_unclear_unit():
    assert model(TIMES, time_step="2 weeks").time_step == "14 days"
    assert model(TIMES, time_step="6 months").time_step == "6 months"
    with pytest.raises(InputError, match="'30 months' or '30 minutes'"):
        model(TIMES).fit(1, "30M")


@pytest.mark.parametrize("cycles", [-1, 1])
@pytest.mark.parametrize("pattern", ["%Y-%m-%d", "%d %b %Y %H:%M:%S"])
def test_a_network_of_another_century(cycles, pattern):
    shift = np.timedelta64(cycles * 146_097, "D")  # the calendar repeats every 400 years
    moved = [x.strftime(pattern) for x in (TIMES.to_numpy().astype("M8[s]") + shift).tolist()]
    nodes = NODES.assign(stop="9999-12-31")
    found = model(moved, nodes=nodes, spells=(None, "stop")).fit(3, "1 year")
    wanted = model(TIMES.dt.strftime(pattern)).fit(3, "1 year")
    np.testing.assert_allclose(found.params, wanted.params, atol=1e-7)
    assert found.times[0].strftime(pattern) == moved[0]
    assert str(found.times[0].year) in str(found.summary())


def test_periods_of_another_century_work_or_name_the_cause():
    months = TIMES.dt.to_period("M")
    if int(pd.__version__.partition(".")[0]) < 3:
        with pytest.raises(InputError, match=r"pandas 2 .* 1678 to 2261"):
            model(months - 4800)
    else:
        assert model(months - 4800).fit(2, np.inf).times[0] == months[0] - 4800


def test_a_width_of_centuries():
    assert model(TIMES).fit(1, "400 years").bandwidth.coef.days == 146_100


def test_a_saved_fit_keeps_the_zone_of_an_attribute():
    born = pd.date_range("2000-01-01", periods=len(NODES), freq="366D", tz="Asia/Tokyo")
    formula = "~ I((born_i.dt.year - 2000) * (inertia('30D') > 0))"
    found, wanted = (
        pickle.loads(pickle.dumps(model(TIMES, formula, NODES.assign(born=x)).fit(1, np.inf)))
        for x in (born, born.tz_localize(None))
    )
    pd.testing.assert_frame_equal(found.simulate(rng=0), wanted.simulate(rng=0))


def test_an_attribute_with_a_zone_keeps_its_local_calendar():
    local = pd.Series(pd.date_range("2000-01-01", periods=len(NODES), freq="366D"))
    found, wanted = (
        model(TIMES, "~ absdiff(born.dt.year)", NODES.assign(born=x)).fit(1, np.inf)
        for x in (local.dt.tz_localize("Asia/Tokyo"), local)
    )
    np.testing.assert_allclose(found.params, wanted.params)


@pytest.mark.parametrize(("saved", "frequency"), [("A-DEC", "Y"), ("H", "h"), ("Q-DEC", "Q")])
def test_periods_under_the_names_of_older_pandas(saved, frequency):
    clock = model(TIMES.dt.to_period(frequency)).record.description.labels.clock
    assert replace(clock, period=saved).to_index([0, 1]).equals(clock.to_index([0, 1]))


def test_an_event_counts_until_exactly_its_width_has_passed():
    res = model(TIMES, "~ inertia('31h')", effects="none").fit(1, np.inf)
    asked = EVENTS[:500].assign(time=TIMES + pd.Timedelta("31h"))
    earlier = asked.assign(time=asked["time"] - pd.Timedelta("1ms"))
    np.testing.assert_allclose(res.predict(asked), res.predict(earlier))
