"""R's files, built object by object as R saves them."""

import struct

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from dcnet import InputError, read_table

NA, END = -(2**31), struct.pack(">i", 254)


def ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def char(text):
    return ints(9, -1) if text is None else ints(9 | 8 << 12, len(text.encode())) + text.encode()


def pairs(members):
    links = (ints(2 | 1 << 10, 1) + char(name) + r(value) for name, value in members.items())
    return b"".join(links) + END


def r(values, attributes=None):
    """A vector in R's serialisation format. Bytes are objects that are serialised already."""
    if isinstance(values, bytes):
        return values
    values = [values] if isinstance(values, str) else values
    kind, write = {
        int: (13, ints),
        float: (14, struct.Struct(">d").pack),
        str: (16, char),
        bytes: (19, bytes),
    }[type(values[0])]
    flags = kind | bool(attributes) << 9 | ("class" in (attributes or ())) << 8
    body = ints(flags, len(values)) + b"".join(map(write, values))
    return body + pairs(attributes) if attributes else body


def frame(*columns, names=("x",), rows=(NA, -2)):
    classes = ["tbl_df", "data.frame"]
    return r([r(x) for x in columns], {"names": names, "class": classes, "row.names": rows})


def deferred(numbers):
    kind = b"".join(ints(2, 1) + char(name) for name in ("deferred_string", "base"))
    return ints(238) + kind + ints(2) + r([16]) + END + ints(2) + r(numbers) + r([0]) + END


def local_times(zone):
    fields = {"sec": [5.5, 0.0], "min": [30, NA], "hour": [1, NA], "mday": [1, NA]}
    fields |= {"mon": [10, NA], "year": [120, NA], "isdst": [0, -1]}
    attributes = {"names": list(fields), "class": ["POSIXlt", "POSIXt"], "tzone": zone}
    return r([r(x) for x in fields.values()], attributes)


def instants(zone):
    return r([1.5e9, np.nan], {"class": ["POSIXct", "POSIXt"], "tzone": zone})


@pytest.fixture
def read(written):
    def read_r(content, **options):
        start = b"X\n" + ints(3, 0x40300, 0x30500, 5) + b"UTF-8"
        data = b"RDX3\n" + start + pairs(content) if isinstance(content, dict) else start + content
        return read_table(written(data), **options)

    return read_r


LONG_ID = 1234567890123456789
COLUMNS = {
    "text": (["Zürich", None], "Zürich"),
    "integers": ([7, NA], 7),
    "deferred integers": (deferred([100_000, NA]), "100000"),
    "deferred numbers": (deferred([2.5, np.nan]), "2.5"),
    "factor": (r([2, NA], {"levels": ["a", "b"], "class": "factor"}), "b"),
    "scale()": (r([-1.5, np.nan], {"dim": [2, 1], "scaled:center": [2.0]}), -1.5),
    "Date": (r([2932896.0, np.nan], {"class": "Date"}), pd.Timestamp("9999-12-31")),
    "IDate": (r([18263, NA], {"class": ["IDate", "Date"]}), pd.Timestamp("2020-01-02")),
    "difftime": (r([36.0, np.nan], {"class": "difftime", "units": "hours"}), pd.Timedelta("36h")),
    "POSIXct": (instants("Asia/Tokyo"), pd.Timestamp("2017-07-14 11:40+09:00")),
    "POSIXlt": (local_times(""), pd.Timestamp("2020-11-01 01:30:05.5")),
    "POSIXlt in a repeated hour": (
        local_times(["America/New_York", "EST", "EDT"]),
        pd.Timestamp("2020-11-01 01:30:05.5-05:00"),
    ),
    "integer64": (
        r(np.array([LONG_ID, -(2**63)]).view(float).tolist(), {"class": "integer64"}),
        LONG_ID,
    ),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_columns(read, kind):
    column, value = COLUMNS[kind]
    found = read(frame(column))["x"]
    assert str(found.iloc[0]) == str(value)
    assert found.isna().tolist() == [False, True]


def test_what_cannot_be_read_in_full_is_named(read):
    with pytest.warns(ValueWarning, match="'x' .* no known time zone"):
        assert read(frame(instants("")))["x"].iloc[0] == pd.Timestamp("2017-07-14 02:40")
    with pytest.warns(ValueWarning, match="class 'haven_labelled'"):
        assert read(frame(r([1.0, 2.0], {"class": "haven_labelled"})))["x"].tolist() == [1, 2]
    with pytest.warns(ValueWarning, match="'at' .* left out.*matrix"):
        table = read(frame([1, 2], r([1, 2, 3, 4], {"dim": [2, 2]}), names=["x", "at"]))
    assert table.to_dict("list") == {"x": [1, 2]}
    with pytest.warns(ValueWarning, match="repeats or lacks names"):
        table = read(frame([1, 2], [3, 4], names=["x", "x"]))
    assert table.to_dict("list") == {"x": [1, 2], "x_2": [3, 4]}


def test_the_frame_is_chosen_before_anything_is_converted(read):
    counts = r([1, 2], {"dim": [1, 2], "class": "table"})
    study = r([frame([1, 2]), counts], {"names": ["edges", "counts"]})
    assert read({"study": study, "counts": counts})["x"].tolist() == [1, 2]
    both = {"study": study, "other": frame([3, 4], rows=["ann", "bob"])}
    for name in ("edges", "study$edges"):
        assert read(both, sheet=name)["x"].tolist() == [1, 2]
    with pytest.warns(ValueWarning, match=r"only 'other' of 'study\$edges', 'other'"):
        assert read(both)["x"].to_dict() == {"ann": 3, "bob": 4}
    with pytest.raises(InputError, match=r"data frames 'a', 'b'. Name one"):
        read({"a": frame([1, 2]), "b": frame([3, 4])})
    with pytest.raises(InputError, match="no data frame"):
        read(counts)
