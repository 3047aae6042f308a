"""read_table and the command line."""

import gzip
import subprocess
import sys
import unicodedata

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

import dcnet
from dcnet import InputError, read_table
from dcnet._cli import main
from dcnet._presentation.escape import csv_text
from tests.networks import dated, make_events, make_nodes

TEXT = 'node,town,size\nZürich,Côte d\'Or,1.5\nNA,São Paulo,-20\n007,"Bonn, Beuel",\n'
TABLE = pd.DataFrame(
    {
        "node": ["Zürich", "NA", "007"],
        "town": ["Côte d'Or", "São Paulo", "Bonn, Beuel"],
        "size": [1.5, -20, np.nan],
    }
)
SEMICOLONS = TABLE.to_csv(sep=";", decimal=",", index=False)
FILES = {
    "plain": TEXT.encode(),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 with no mark": TEXT.encode("utf-16-le"),
    "Windows lines": TEXT.replace("\n", "\r\n").encode(),
    "old Mac lines": TEXT.replace("\n", "\r").encode(),
    "gzip": gzip.compress(TEXT.encode()),
    "tabs": TABLE.to_csv(sep="\t", index=False).encode(),
    "semicolons": SEMICOLONS.encode(),
    "declared delimiter": f"sep=;\n{SEMICOLONS}".encode(),
    "title": f"Towns, as of 2020\n\n{TEXT}".encode(),
    "padded title": f"Towns;;\n;;\n{SEMICOLONS}".encode(),
    "repeated header": TEXT.replace("\nNA", "\nnode,town,size\nNA").encode(),
    "blank rows": TEXT.replace("\n", "\n\n,,\n").encode(),
    "trailing delimiters": TEXT.replace("\n", ",\n").encode(),
    "padded header": TEXT.replace("node,town", " NODE , town ").encode(),
    "separate accents": unicodedata.normalize("NFD", TEXT).encode(),
    "no-break spaces": TEXT.replace(" ", "\u00a0").encode(),
    "spreadsheet error": TEXT.replace('",\n', '",#DIV/0!\n').encode(),
    "NA among numbers": TEXT.replace('",\n', '",NA\n').encode(),
}


@pytest.mark.parametrize("form", FILES)
def test_text_files(written, form):
    pd.testing.assert_frame_equal(read_table(written(FILES[form])), TABLE)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Zürich", "São Paulo", "Curaçao"]),
        ("cp1252", ["España"]),
        ("cp1251", ["Москва", "Нижний Новгород", "Казань", "Екатеринбург"]),
    ],
)
def test_code_pages(written, encoding, names):
    path = written(("node,x\n" + "".join(f"{name},1\n" for name in names)).encode(encoding))
    with pytest.warns(ValueWarning, match=f"read as {encoding}.*pass encoding="):
        assert read_table(path)["node"].tolist() == names
    assert read_table(path, encoding=encoding)["node"].tolist() == names


def test_workbooks_and_parquet(tmp_path):
    table = TABLE.assign(time=pd.to_datetime(["2020-03-04", "2020-04-03", "2021-01-01"]))
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        table.to_excel(book, sheet_name="towns", index=False, startrow=2, startcol=1)
        book.sheets["towns"]["A1"] = "A title"
        table[:1].to_excel(book, sheet_name="more", index=False)
    with pytest.warns(ValueWarning, match="Read sheet 'towns'.*not 'more'"):
        pd.testing.assert_frame_equal(read_table(tmp_path / "book.xlsx"), table, check_dtype=False)
    assert len(read_table(tmp_path / "book.xlsx", sheet="more")) == 1
    table.set_index("node").to_parquet(tmp_path / "table.parquet")
    pd.testing.assert_frame_equal(read_table(tmp_path / "table.parquet"), table)


def test_text_among_a_workbooks_numbers_and_a_dash_among_ids(tmp_path, written):
    pd.DataFrame({"x": [1, 2, 3, "ca. 4"], "y": 0}).to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.warns(ValueWarning, match=r"text because of 'ca. 4'"):
        assert read_table(tmp_path / "a.xlsx")["x"].tolist() == [1, 2, 3, "ca. 4"]
    with pytest.warns(ValueWarning, match="'node'.*text because of '-'"):
        assert len(read_table(written("node,x\n-,\n1,a\n2,b\n3,c\n"))) == 4


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json_is_tidied_like_other_text(written, encoding):
    text = '{"node": "São\u00a0Paulo ", "x": "1.5"}\r{"node": "Bonn", "x": "2"}\r'
    with pytest.warns(ValueWarning, match="'x'.*numbers in quotes"):
        table = read_table(written(text.encode(encoding)))
    assert table.to_dict("list") == {"node": ["São Paulo", "Bonn"], "x": ["1.5", "2"]}


def test_na_as_a_level(written):
    with pytest.warns(ValueWarning, match="'continent'.*North America"):
        assert read_table(written("node,continent\na,NA\nb,EU\n"))["continent"].tolist() == [
            "NA",
            "EU",
        ]
    from_r = read_table(
        written('"node","continent","ok"\n"NA","NA",TRUE\n"b",NA,NA\n"c","EU",FALSE\n')
    )
    assert from_r["node"].tolist() == ["NA", "b", "c"]
    assert from_r["continent"].fillna("missing").tolist() == ["NA", "missing", "EU"]
    assert from_r["ok"].tolist() == [True, pd.NA, False]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("node,x\n007,1\n7,1\n", ["007", "7"]),
        ("node,x\n7,1\n8.0,1\n", [7, 8]),
        ("node,x\n1.1,1\n1.10,1\n", ["1.1", "1.10"]),
        ("node,x\n1,1\nNA,1\n", ["1", "NA"]),
        ('x,y\n"1,234.5",a\n2,b\n', [1234.5, 2]),
        ("x;y\n1.234,5;a\n2;b\n", [1234.5, 2]),
        ("x;y\n1.234;0,5\n2;1\n", [1234, 2]),
        ("x y\n1.5 a\n2 b\n", [1.5, 2]),
        ("x y z\na,b c 1\nd,e f 2\ng h 3\n", ["a,b", "d,e", "g"]),
        ("a;b,1,2\nc;d,3,4\n", ["a;b", "c;d"]),
        ("x;y\na;b,5\nc;d,7\n", ["a", "c"]),
        ("node\na b\nc\n", ["a b", "c"]),
    ],
)
def test_first_column(written, text, values):
    assert read_table(written(text)).iloc[:, 0].tolist() == values


def test_two_spellings_of_a_level_are_reported(written):
    with pytest.warns(ValueWarning, match="'x'.*differ only in case.*'Asia', 'ASIA.'"):
        assert read_table(written("x,y\nAsia,1\nASIA.,2\n"))["x"].tolist() == ["Asia", "ASIA."]


def test_a_stray_word_among_numbers_is_reported(written):
    with pytest.warns(ValueWarning, match="'x'.*text because of 'unknown'"):
        read_table(written("x,y\n1,a\n2,a\n3,a\nunknown,a\n"))
    for unit in ("${}", "{}%", "{} km"):
        with pytest.warns(ValueWarning, match="'x'.*text because of"):
            read_table(written("x,y\n" + "".join(f"{unit.format(k)},a\n" for k in (1.5, 2, 3))))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ('"a","b"\n"1","x","y"\n"1","x","y"\n', "Name every column"),
        (
            TEXT.encode().replace("ü".encode(), b"\xfc") + "é,é,1\n".encode(),
            "stray bytes, first in line 2",
        ),
        ("a,b\n1,2\n3,4\n1,2,3\n", "Lines 4 .*more values than the header"),
        ('a,b\n1,"2\n3,4\n', "unbalanced quotation mark"),
        ("a,a\n1,2\n", "repeats 'a'"),
        ("a;b\n1.234;x\n", "'1.234'.*decimal="),
        (gzip.compress(b"a,b\n1,2\n", mtime=0)[:-9], "damaged archive"),
        (b"PAR1 nonsense", "damaged Parquet"),
        (
            b"\x01\x00\x00\x02\x03\x04\x05\x06\x07\x08\x09\x10\x11\x12\x13\x14\x15\x16",
            "not a text table",
        ),
    ],
)
def test_unreadable_files(written, content, message):
    with pytest.raises(InputError, match=message):
        read_table(written(content))


@pytest.fixture
def command(written):
    events, nodes = dated(make_events()), make_nodes().rename(columns={"group": "Group"})
    events = written(
        events.set_axis(["From", "To", "Date"], axis=1).to_csv(index=False), "events.csv"
    )
    nodes = written(nodes.to_csv(sep=";", decimal=",", index=False), "nodes.csv")
    names = ["--sender", "from", "--receiver", "to", "--time", "date"]
    return [
        "fit",
        str(events),
        "--nodes",
        str(nodes),
        *names,
        "--formula",
        "~ same(group) + absdiff(x)",
    ]


def test_the_command_gives_the_librarys_numbers(command, tmp_path, capsys):
    outputs = ["--csv", str(tmp_path / "out.csv"), "--save", str(tmp_path / "out.pkl")]
    assert (
        main(
            [
                *command,
                "--bandwidth",
                "200D,150D",
                "--times",
                "4",
                "--network",
                "undirected",
                "--tests",
                *outputs,
            ]
        )
        == 0
    )
    model = dcnet.DCCoxNetwork.from_formula(
        command[-1], dated(make_events()), make_nodes(), network="undirected"
    )
    res, printed = model.fit(4, ("200D", "150D")), capsys.readouterr().out
    for part in (res.summary(), res.test_trend(rng=0), res.test_heterogeneity(rng=0)):
        assert str(part) in printed
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "out.csv")["estimate"], res.params.to_numpy().ravel()
    )
    np.testing.assert_allclose(dcnet.load(tmp_path / "out.pkl").bse, res.bse)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--bandwidth", "30"], "has no unit"),
        (["--time", "when"], "no column 'when'"),
        (["--node", "id"], "name the right one with --node."),
        (["--nodes", "absent.csv"], "Cannot read absent.csv"),
        (["--report", "absent/page.html"], "folder does not exist"),
    ],
)
def test_an_error_is_one_message(command, capsys, options, message):
    assert main(command + options) == 1
    printed = capsys.readouterr()
    assert printed.out == ""
    assert printed.err.startswith("dcnet: error: ") and printed.err.count("\n") == 1
    assert message in printed.err


def test_the_command_never_overwrites_its_input(command, capsys):
    assert main([*command, "--csv", command[1]]) == 1
    assert "both an input and an output" in capsys.readouterr().err


def test_text_cannot_become_a_spreadsheet_formula():
    assert [csv_text(cell) for cell in ("=1+1", "@a", "-a", "-1.5", "a=b")] == [
        "'=1+1",
        "'@a",
        "'-a",
        "-1.5",
        "a=b",
    ]


def test_demo():
    done = subprocess.run(
        [sys.executable, "-m", "dcnet", "demo"], capture_output=True, text=True, check=True
    )
    assert done.stderr == ""
    assert "Simulated data" in done.stdout
    assert "Trend test: the null is rejected" in done.stdout
