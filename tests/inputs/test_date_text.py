"""Dates in the many ways that people and programs spell them."""

import datetime
import itertools
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from dcnet import InputError
from dcnet._time.dates import TimeCode

# %e, %f, %l and %o are a day, a month and an hour of twelve with no leading zero, and "3rd".
CLEAR = ["%Y-%m-%d", "%Y/%f/%e", "%Y.%m.%d", "%d %b %Y", "%e-%b-%Y", "%d%b%Y", "%B %e, %Y"]
CLEAR += ["%b. %o %Y", "%o of %B, %Y", "%Y-%b-%d", "%a, %d %b %Y", "%A, %B %e, %Y", "%d-%b-%y"]
IN_EITHER_ORDER = ["%d/%m/%Y", "%m/%d/%Y", "%f/%e/%Y", "%e.%f.%Y", "%d-%m-%Y", "%a %m-%d-%Y"]
SHORT = ["%d/%m/%y", "%m/%d/%y", "%d.%m.%y"]
CLOCKS = {"%H:%M": 60, "%H:%M:%S": 1, "%Hh%M": 60, "%I:%M %p": 60, "%l:%M%p": 60, "%l %p": 3600}
CLOCKS |= {"%l:%M:%S %p": 1, "%l.%M %p": 60, "": 86_400}
LAYOUTS = ["{0} {1}{2}", "{0}, {1}{2}", "{0} at {1}{2}", "{1}{2} {0}", "{1}{2}, {0}"]
ZONES = {"": None, " UTC": 0, "Z": 0, " +0530": 330, "-08:00": -480, " GMT+9": 540, " EST": -300}


def read(texts, pattern=None):
    return TimeCode(pattern).read(pd.Series(texts, dtype=object), "time", strict=True).tolist()


def spelled(time, pattern):
    ending = {1: "st", 2: "nd", 3: "rd"}.get(time.day % 10 * (time.day // 10 != 1), "th")
    own = {"e": time.day, "f": time.month, "l": time.hour % 12 or 12, "o": f"{time.day}{ending}"}
    return time.strftime(re.sub("%([eflo])", lambda found: str(own[found[1]]), pattern))


@pytest.mark.parametrize("date", CLEAR + IN_EITHER_ORDER + SHORT)
def test_random_times_are_read_right_or_refused(date):
    rng = np.random.default_rng(list(date.encode()))
    for clock, layout in itertools.product(CLOCKS, LAYOUTS):
        zone = str(rng.choice(["", "", "", *ZONES])) if clock else ""
        case = rng.choice([str, str.lower, str.upper, str.title])
        span = 86_400 * rng.choice([2, 9, 400, 4000])
        seconds = rng.integers(10**9, 13 * 10**8) + rng.integers(span, size=rng.choice([1, 3, 20]))
        times = (seconds - seconds % CLOCKS[clock]).astype("M8[s]").tolist()
        pattern = layout.format(date, clock, zone) if clock else date
        texts = [case(spelled(time, pattern)) for time in times]
        if zone:
            offset = datetime.timezone(datetime.timedelta(minutes=ZONES[zone]))
            times = [time.replace(tzinfo=offset) for time in times]
        is_settled = any(x.day > 12 for x in times) or all(x.day == x.month for x in times)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*year was taken to come last", ValueWarning)
            try:
                assert read(texts) == times, texts
            except InputError as error:
                assert date not in CLEAR, texts
                assert not is_settled or (date in SHORT and "first or last" in str(error)), texts
                assert "time_format" in str(error)
            else:
                assert date in CLEAR or is_settled, texts


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("01/20/2020 12:04 a.m.", "2020-01-20 00:04"),
        ("1/20/2020, 3:04\u202fPM", "2020-01-20 15:04"),
        ("20/Oct/2000:13:55:36 -0700", "2000-10-20 13:55:36-07:00"),
        ("Mon Jan 20 14:30:00 2020 +0100", "2020-01-20 14:30+01:00"),
        ("Mon Jan 20 14:30:00 PST 2020", "2020-01-20 14:30-08:00"),
        ("2020-01-20 14:30 (PST)", "2020-01-20 14:30-08:00"),
        ("20JAN20:14:30:00", "2020-01-20 14:30"),
        ("20200120T143005.25Z", "2020-01-20 14:30:05.25+00:00"),
        ("2020-01-20 14:30:05,123456789", "2020-01-20 14:30:05.123456789"),
        ("2020-01-20 24:00", "2020-01-21"),
        ("2020-01-20T14", "2020-01-20 14:00"),
        ("Sept 2020", "2020-09-01"),
        ("2020-09", "2020-09-01"),
        ("2020Q3", "2020-07-01"),
    ],
)
def test_spellings_of_programs(text, time):
    assert read([text]) == [pd.Timestamp(time)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("14:30", "not times"),
        ("March 3", "not times"),
        ("Mar 2020 14:30", "not times"),
        ("30 Feb 2020", "not times"),
        ("2020-13-01", "not times"),
        ("2020-01-20 14:30 am", "not times"),
        ("2020-01-20 14.50", "not times"),
        ("2020-01-20 (or later)", "not times"),
        ("before 20 Jan 2020", "not times"),
        ("Tue 20 Jan 2020", "another day of the week"),
        ("2020-01-20 14:30 cet", "no sure meaning"),
        ("14:30 02/03/2020", "day/month or month/day"),
    ],
)
def test_no_part_is_ignored(text, message):
    with pytest.raises(InputError, match=message):
        read([text])


def test_a_short_year_that_may_come_first_is_reported():
    with pytest.warns(ValueWarning, match="year was taken to come last"):
        assert read(["20/03/01", "20/03/09"])[1] == pd.Timestamp("2009-03-20")


def test_a_pattern_cannot_ignore_pm():
    assert read(["2020-01-20 15:04 PM"], "%Y-%m-%d %H:%M %p")[0].hour == 15
    with pytest.raises(InputError, match="Write the hour as %I"):
        read(["2020-01-20 03:04 PM"], "%Y-%m-%d %H:%M %p")


@pytest.mark.parametrize("pattern", ["%Y-%m-%d", "%d/%m/%Y", "%d %b %Y %H:%M"])
@pytest.mark.parametrize("given", [False, True])
def test_dates_beyond_nanoseconds(pattern, given):
    times = [datetime.datetime(*day) for day in [(1434, 9, 29), (2020, 1, 20), (9999, 12, 31)]]
    assert read([x.strftime(pattern) for x in times], pattern if given else None) == times
    assert read([x.date() for x in times]) == times
