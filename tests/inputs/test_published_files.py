"""Files as network repositories, R, Stata and spreadsheets write them."""

import bz2
import contextlib
import csv
import gzip
import io
import lzma
import subprocess
import sys
import tarfile
import warnings
import zipfile

import openpyxl
import pandas as pd
import pyarrow
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import feather, parquet
from statsmodels.tools.sm_exceptions import ValueWarning

from dcnet import InputError, read_table
from dcnet._cli import main
from tests.networks import make_events

ROWS = [[1, 2, 100], [2, 3, 160], [3, 1, 220]]
STANDARD, NUMBERED = ["sender", "receiver", "time"], ["column_1", "column_2", "column_3"]
BODY = "1 2 100\n2 3 160\n3 1 220\n"
CSV = ("sender receiver time\n" + BODY).replace(" ", ",").encode()
LONG_IDS = [1234567890123456789 + k for k in range(3)]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (BODY, NUMBERED),
        (BODY.replace(" ", ","), NUMBERED),
        (BODY.replace(" ", "\t", 4).replace("3 1", " 3   1"), NUMBERED),
        ("% asym positive\n% 3 3 3\n" + BODY, NUMBERED),
        ("%%MatrixMarket matrix coordinate\n3 3 3\n" + BODY, NUMBERED),
        ("# Nodes: 3 Edges: 3\n# SRC DST TS\n" + BODY.replace(" ", "\t"), ["SRC", "DST", "TS"]),
        ("#" + CSV.decode(), STANDARD),
        ("# a toy, of sorts\nsender receiver time \n" + BODY, STANDARD),
        ('"sender" "receiver" "time"\n"1" 1 2 100\n"4" 2 3 160\n"9" 3 1 220\n', STANDARD),
        ("sender\treceiver\ttime\n1\t1\t2\t100\n2\t2\t3\t160\n3\t3\t1\t220\n", STANDARD),
    ],
)
def test_edge_lists(written, text, names):
    pd.testing.assert_frame_equal(read_table(written(text)), pd.DataFrame(ROWS, columns=names))


def test_header_and_names_settle_what_is_unclear(written):
    path = written("ann,x\nbob,y\n")
    assert list(read_table(path).columns) == ["ann", "x"]
    assert len(read_table(path, header=None)) == len(read_table(path, header=False)) == 2
    assert read_table(path, names=["node", "g"])["node"].tolist() == ["ann", "bob"]
    assert read_table(path, header=True, names=["node", "g"])["node"].tolist() == ["bob"]
    assert read_table(written(CSV), names=["i", "j", "t"]).to_numpy().tolist() == ROWS
    with pytest.raises(InputError, match=r"2 names and .* 3 columns"):
        read_table(written(BODY), names=["i", "j"])
    with pytest.warns(ValueWarning, match="no header, as 'x'"):
        assert len(read_table(written("ann,x\nbob,y\ncy,x\n"))) == 3


@pytest.mark.parametrize("values", [["x", "y", "z"], [1.5, 2.5, 3.5]])
def test_a_header_that_leaves_the_index_unnamed(written, values):
    table = read_table(written(pd.DataFrame({"g": values}, ["ann", "bob", "cy"]).to_csv()))
    assert table.to_dict("list") == {"unnamed_1": ["ann", "bob", "cy"], "g": values}


def test_a_short_header_is_no_title(written):
    path = written("user,features\n" + "1,2,3,4\n5,6,7,8\n")
    for header in ("auto", True):
        with pytest.raises(InputError, match="more values than the header has names"):
            read_table(path, header=header)
    assert read_table(path, names=list("abcd"))["d"].tolist() == [4, 8]
    with pytest.warns(ValueWarning, match="Skipped 'user features' as the title"):
        assert read_table(path, header=False)["column_4"].tolist() == [4, 8]


def test_the_size_of_a_file_changes_no_answer(written):
    rows = "".join(f"n{k}\t1.234\t7\n" for k in range(30_000))
    with pytest.warns(ValueWarning, match="differ only in case.*'n1', 'N1'"):
        table = read_table(written(f"node\tx\ty\n{rows}N1\t2.000\t0,5\n"))
    assert table.iloc[[0, -1], 1:].to_numpy().tolist() == [[1234, 7], [2000, 0.5]]
    with pytest.warns(ValueWarning, match="long ids that were rounded"):
        read_table(written("sender,time\n" + "a,1\n" * 2000 + "1.23457E+18,1\n"))


def test_comments_among_rows_are_reported_and_hashtags_are_data(written):
    with pytest.warns(ValueWarning, match="Skipped 2 comments .* lines 2, 4"):
        table = read_table(written("1 2 100\n# a b c d\n2 3 160\n#9 9 9\n3 1 220\n"))
    assert table.to_numpy().tolist() == ROWS
    tags = read_table(written("sender,receiver,time\n#go,ann,1\nann,#stop,2\n#stop,bob,3\n"))
    assert tags["sender"].tolist() == ["#go", "ann", "#stop"]


def test_row_names_stay_where_they_are_the_only_ids(written):
    assert read_table(written('"g" "x"\n"ann" "a" 1\n"bob" "b" 2\n'))["x"].to_dict() == {
        "ann": 1,
        "bob": 2,
    }


def test_quoted_text_is_kept_as_it_is(written):
    notes = ['say "hi" , then go', "x" * 140_000, "two\n# lines"]
    assert (
        read_table(written(pd.DataFrame({"k": [1, 2, 3], "note": notes}).to_csv(index=False)))[
            "note"
        ].tolist()
        == notes
    )
    with pytest.raises(InputError, match="unbalanced quotation"):
        read_table(written("a,b\n" + "1,x\n" * 2000 + '2,"y\n3,z\n4,"w\n'))


@pytest.mark.parametrize(
    ("row", "name", "value"),
    [
        ("007,1,5", "sender", "007"),
        ("+49,1,5", "sender", "+49"),
        ("1,1,9007199254740993\n1,1,", "time", 2**53 + 1),
        ("1e5,1,5", "sender", "1e5"),
    ],
)
def test_a_late_cell_counts_as_much_as_an_early_one(written, row, name, value):
    assert (
        read_table(written(CSV.decode() + "7,8,9\n" * 30_000 + row + "\n"))[name][30_003] == value
    )


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return file.getvalue()


def tarred(members):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:bz2") as archive:
        for name, data in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return file.getvalue()


def test_archives(written):
    konect = {"toy/out.toy": CSV, "toy/meta.toy": b"name: toy", "toy/ent.toy.name": b"a\nb"}
    nested = {"e.csv.gz": gzip.compress(CSV), "README.txt": b"Hello"}
    for data in (bz2.compress(CSV, 1), lzma.compress(CSV), zipped(nested)):
        assert read_table(written(data)).to_numpy().tolist() == ROWS
    with pytest.warns(ValueWarning, match="only 'toy/out.toy' of .*ent.toy.name"):
        assert read_table(written(tarred(konect))).to_numpy().tolist() == ROWS
    assert len(read_table(written(zipped({"citations.csv": CSV, "CITATION": b"Cite us"})))) == 3
    with pytest.raises(InputError, match=r"archive of 'citation.csv', 'papers.csv'"):
        read_table(written(zipped({"citation.csv": CSV, "papers.csv": b"node\n1\n"})))
    both = written(zipped({"e.csv": CSV, "n.csv": b"node\n1\n"}))
    with pytest.raises(InputError, match=r"archive of 'e.csv', 'n.csv'.*sheet="):
        read_table(both)
    assert len(read_table(both, sheet="n.csv")) == 1
    with pytest.raises(InputError, match=r"Did you mean 'e.csv'"):
        read_table(written(zipped({"e.csv": CSV})), sheet="f.csv")


def test_a_sheet_of_a_workbook_in_an_archive(written):
    with pd.ExcelWriter(file := io.BytesIO()) as book:
        pd.DataFrame({"node": [1]}).to_excel(book, sheet_name="nodes", index=False)
        pd.DataFrame(ROWS, columns=STANDARD).to_excel(book, sheet_name="events", index=False)
    for names, sheet in [(["a.xlsx"], "events"), (["a.xlsx", "b.xlsx"], "b.xlsx/events")]:
        path = written(zipped(dict.fromkeys(names, file.getvalue())))
        assert read_table(path, sheet=sheet).to_numpy().tolist() == ROWS


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
def test_an_archive_beyond_memory_is_refused_early(written):
    path = written(gzip.compress(b"1,2,100\n" * 2_000_000) * 500, "big.csv.gz")
    script = (
        "import resource, sys, psutil, dcnet\n"
        "cap = psutil.Process().memory_info().vms + 10**9\n"
        "resource.setrlimit(resource.RLIMIT_AS, (cap, cap))\n"
        "dcnet.read_table(sys.argv[1])"
    )
    done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert any(
        f"InputError: {path} expands to {size} GB" in done.stderr for size in (7.9, 8.0, 8.1)
    )


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (b"%PDF-1.7", "a PDF"),
        (b"$FL2 x", "an SPSS"),
        (b'<?xml version="1.0"?><graphml>', "a GraphML"),
        (b'{"nodes": [1]}', "JSON, but no list"),
        (b'% Friends\n*Vertices 1\n1 "a"\n', "a Pajek"),
        (b'\xef\xbb\xbf*Vertices 1\n1 "a"\n', "a Pajek"),
        (b'Creator "igraph"\nVersion 1\ngraph\n[\n]\n', "a GML"),
        (b"digraph{\na->b\nb->c\n}\n", "no table in a known format"),
        (b"edges:\n  - from: a\n    to: b\n", "no table in a known format"),
    ],
)
def test_other_formats_are_named(written, content, kind):
    with pytest.raises(InputError, match=f"is {kind}"):
        read_table(written(content))


def test_long_ids_keep_their_digits_beside_a_missing_one(tmp_path, written):
    table = pyarrow.table({"sender": [*LONG_IDS, None], "time": [1, 2, 3, 4]})
    parquet.write_table(table, tmp_path / "a")
    feather.write_feather(table, tmp_path / "b")
    written("".join(f'{{"sender": {x}}}\n' for x in [*LONG_IDS, "null"]), "c")
    written("sender,time\n" + "".join(f"{x},1\n" for x in [*LONG_IDS, ""]), "d")
    for name in "abcd":
        assert read_table(tmp_path / name)["sender"].tolist() == [*LONG_IDS, pd.NA]
    with pytest.warns(ValueWarning, match="long ids that were rounded"):
        read_table(written("sender,time\n1.23457E+18,1\n"))


@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, pd.DataFrame.to_feather])
def test_an_index_with_no_name_keeps_its_ids(tmp_path, write):
    write(pd.DataFrame({"g": ["a", "b", "c"]}, [2, 0, 1]), tmp_path / "nodes")
    assert read_table(tmp_path / "nodes")["g"].to_dict() == {2: "a", 0: "b", 1: "c"}


def test_a_repeated_value_label_does_not_join_two_nodes(tmp_path):
    events, path = pd.DataFrame({"sender": [1, 3], "receiver": [3, 2]}), tmp_path / "events.dta"

    def read(second):
        labels = dict.fromkeys(events, {1: "Kim", 2: second, 3: "Lee"})  # noqa: RUF024
        events.to_stata(path, write_index=False, value_labels=labels)
        return read_table(path).to_numpy().tolist()

    assert read("Ng") == [["Kim", "Lee"], ["Lee", "Ng"]]
    with pytest.warns(ValueWarning, match="several codes share 'Kim'"):
        assert read("Kim") == [[1, 3], [3, 2]]


@pytest.mark.parametrize(
    ("cell", "edit", "message"),
    [
        ("=B3+5", lambda sheet: None, "C3 .* formulas with no saved value"),
        (None, lambda sheet: sheet.merge_cells("C2:C3"), "C2:C3 .* merged"),
        (1.6e9, lambda sheet: setattr(sheet["C3"], "number_format", "yyyy-mm-dd"), "C3 .* dates"),
    ],
)
def test_lost_spreadsheet_cells_are_reported(tmp_path, cell, edit, message):
    book = openpyxl.Workbook()
    for row in [["node", "start", "stop"], ["a", 0, 5], ["b", 0, cell], ["c", 0, 9]]:
        book.active.append(row)
    edit(book.active)
    book.save(tmp_path / "nodes.xlsx")
    with pytest.warns(ValueWarning, match=message):
        assert read_table(tmp_path / "nodes.xlsx")["stop"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("columns", "taken"),
    [
        (
            ["sender", "receiver", "time"],
            "column 1 as sender, column 2 as receiver, column 3 as time",
        ),
        (["sender", "receiver", "weight", "time"], "column 4 as time"),
        (
            ["time", "sender", "receiver", "weight", "weight"],
            "column 3 as receiver, column 1 as time",
        ),
        (["weight", "weight", "time", "sender", "receiver"], None),
    ],
)
def test_the_command_says_which_columns_it_took(written, capsys, columns, taken):
    events = make_events().sort_values("time").assign(weight=1)
    path = written(events[columns].to_csv(sep=" ", header=False, index=False))
    command = ["fit", str(path), "--formula", "~ 1", "--times", "1", "--bandwidth", "inf"]
    assert main(command) == (taken is None)
    assert (taken or "Name each, as in --names") in capsys.readouterr().err
    names = [x if x != "weight" else f"w{k}" for k, x in enumerate(columns)]
    assert main([*command, "--names", ",".join(names)]) == 0
    assert "1,500" in capsys.readouterr().out


def for_r(table):
    return table.astype({"sender": object}).set_axis(pd.Index(STANDARD, dtype=object), axis=1)


WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "quoted": lambda table, path: table.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC),
    "tabs": lambda table, path: table.to_csv(path, sep="\t", index=False, encoding="utf-16"),
    "spaces": lambda table, path: table.to_csv(path, sep=" ", index=False, compression="gzip"),
    "semicolons": lambda table, path: table.to_csv(path, sep=";", decimal=",", index=False),
    "no header": lambda table, path: table.to_csv(path, header=False, index=False),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "parquet": lambda table, path: table.to_parquet(path),
    "feather": lambda table, path: table.to_feather(path),
    "stata": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "json": lambda table, path: table.to_json(path, orient="records", lines=True),
    "rds": lambda table, path: rdata.write_rds(path, for_r(table)),
    "rdata": lambda table, path: rdata.write_rda(path, {"x": for_r(table)}),
}
WORDS = st.from_regex(r'n[a-cé]{1,2}([ ,;"|][a-c])?x', fullmatch=True)
TABLES = st.lists(
    st.tuples(
        WORDS, st.integers(0, 10**6), st.integers(-(10**6), 10**6).map(lambda k: k / 16 + 0.03125)
    ),
    min_size=2,
    max_size=6,
).map(lambda rows: pd.DataFrame(rows, columns=STANDARD))


@pytest.mark.parametrize("form", WRITERS)
@given(table=TABLES)
def test_tables_read_back_whole(tmp_path, form, table):
    if form in ("rds", "rdata"):
        pytest.importorskip("rdata", "1.0", reason="older releases only read")
    WRITERS[form](table, tmp_path / "table.xlsx")
    found = read_table(tmp_path / "table.xlsx")
    assert found.to_numpy().tolist() == table.to_numpy().tolist()
    assert list(found.columns) == (NUMBERED if form == "no header" else STANDARD)


PIECES = [
    *',;\t |"#%\n\n\n\r.-+0179ae{',
    "NA",
    "time",
    "é",
    "\0",
    "1e999",
    "sep=",
    "true",
    "9" * 25,
]


def test_any_text_gives_a_table_or_an_input_error(written):
    read = []

    @settings(max_examples=400)
    @given(
        text=st.lists(st.sampled_from(PIECES), max_size=25).map("".join),
        encoding=st.sampled_from(["utf-8", "cp1252", "utf-16"]),
        header=st.sampled_from(["auto", "auto", True, None, 1]),
    )
    def attempt(text, encoding, header):
        with contextlib.suppress(InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", ValueWarning)
            assert read_table(written(text.encode(encoding)), header=header).columns.is_unique
            read.append(text)

    attempt()
    assert len(read) > 100
