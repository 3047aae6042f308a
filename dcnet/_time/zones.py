"""Naming time zones, so that a saved fit can find them again."""

import datetime
import operator
import os
import zoneinfo

import numpy as np
import pandas as pd

from dcnet._base.errors import InputError


def zone_name(times: pd.Series) -> str:
    """A name that pandas turns into a zone with the same clocks as these times have."""
    zone = times.dt.tz
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    is_fixed = isinstance(zone, datetime.timezone) or not hasattr(zone, "transitions")
    if is_fixed and (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset)) if offset else "UTC"
    # dateutil's zones have no name, so look for one that keeps the same time.
    instants, margin = pd.DatetimeIndex(times).tz_convert("UTC"), pd.Timedelta(days=366)
    around = pd.date_range(instants.min() - margin, instants.max() + margin, freq="D")
    # Clocks change on a quarter of an hour. In shuffled order, a wrong zone fails early.
    probes = around.append(instants).floor("15min").unique().to_pydatetime()
    np.random.default_rng(0).shuffle(probes)
    offsets = [probe.astimezone(zone).utcoffset() for probe in probes]
    hints = f"{zone!r} {os.environ.get('TZ')}"
    names = zoneinfo.available_timezones() - {"localtime"}
    for name in sorted(names, key=lambda x: ("/" not in x, x not in hints, x)):
        own = (probe.astimezone(zoneinfo.ZoneInfo(name)).utcoffset() for probe in probes)
        if all(map(operator.eq, own, offsets)):
            return name
    raise InputError(
        f"The events' time zone, {zone!r}, matches no named one. Convert the times, as with "
        '.dt.tz_convert("Europe/Berlin").'
    )


def in_zone(times: pd.DatetimeIndex, zone: str | None) -> pd.DatetimeIndex:
    """Local times in a zone. A repeated one is its first; a skipped one is the next that exists."""
    first = np.ones(len(times), dtype=bool)
    return times.tz_localize(zone, ambiguous=first, nonexistent="shift_forward")
