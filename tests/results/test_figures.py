"""The figures and the report."""

import io
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates

from dcnet import DCCoxNetwork, InputError
from tests.networks import allow_thin, dated, make_events, make_nodes

pytestmark = allow_thin
NAMES = np.array(["<script>a</script>", "$x^{", "_hidden", "=1+1", "R&D", *"fghijkl"])
NODES = make_nodes().assign(
    node=NAMES, group=lambda frame: frame["group"].map({"a": "$a", "b": "<i>b$^{$", "c": "_c"})
)
EVENTS = dated(make_events(m=3000)).assign(
    sender=lambda e: NAMES[e["sender"]], receiver=lambda e: NAMES[e["receiver"]]
)
FORMULA = "~ group_i:group_j + absdiff(level)"


@pytest.fixture(scope="module")
def res():
    return DCCoxNetwork.from_formula(FORMULA, EVENTS, NODES).fit(8, "150D")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def rendered(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    return figure


def curve(ax, label):
    return next(line for line in ax.lines if line.get_label().startswith(label))


def test_an_interaction_is_a_sender_by_receiver_grid(res):
    figure = rendered(
        res.plot(
            compare=DCCoxNetwork.from_formula(FORMULA, EVENTS, NODES, effects="none").fit(5, "150D")
        )
    )
    cells = {
        (ax.get_subplotspec().rowspan.start, ax.get_subplotspec().colspan.start): ax
        for ax in figure.axes[:4]
    }
    name = "group_i[T._c]:group_j[T.<i>b$^{$]"
    np.testing.assert_array_equal(
        curve(cells[1, 0], "node effects: both").get_ydata(), res.params[name]
    )
    assert curve(cells[1, 0], "pooled").get_ydata()[0] == res.pooled().params[name]
    assert len(curve(cells[1, 0], "node effects: none").get_ydata()) == 5
    assert cells[1, 0].get_ylabel() == "_c"
    assert dates.num2date(cells[1, 0].get_xlim()[0]).year == 2001
    assert figure.axes[4].get_title() == "absdiff(level)"


def test_given_axes_and_bands(res):
    figure, axes = plt.subplots(2)
    for ax, simultaneous in zip(axes, (False, True), strict=True):
        assert res.plot("absdiff(level)", simultaneous=simultaneous, ax=ax) is figure
        top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
        assert top == res.conf_int(simultaneous=simultaneous)["absdiff(level)", "upper"].max()
    with pytest.raises(InputError, match="5 panels and ax has 2"):
        res.plot(ax=axes)


@pytest.mark.parametrize("time", ["number", "duration", "period"])
def test_thin_stretches_are_gaps(time):
    events = make_events(m=3000).query("not 0.3 < time < 0.8")
    days = pd.to_timedelta(events["time"] * 1000, unit="D")
    times = {
        "number": events["time"],
        "duration": days,
        "period": (pd.Timestamp(0) + days).dt.to_period("D"),
    }
    res = DCCoxNetwork.from_formula(
        "~ same(group)", events.assign(time=times[time]), make_nodes()
    ).fit(21, 0.04 if time == "number" else "40D")
    ax = rendered(res.plot()).axes[0]
    assert np.isnan(curve(ax, "estimate").get_ydata()[9:14]).all()
    assert [patch.get_label() for patch in ax.patches] == ["no estimate"]


def test_nodes_gof_and_network(res):
    axes = rendered(res.plot_nodes(NAMES[:3], normalize="center")).axes
    assert [ax.get_title() for ax in axes] == [NAMES[0], r"\$x^{", "_hidden"]
    np.testing.assert_allclose(
        curve(axes[1], "receiver").get_ydata(),
        res.node_effects("receiver", NAMES[1], "center")["estimate"],
    )

    senders = rendered(res.plot_gof(NAMES[1:3])).axes[0]
    assert curve(senders, "_hidden").get_ydata()[-1] == (EVENTS["sender"] == "_hidden").sum()
    assert [x.get_text() for x in senders.get_legend().get_texts()][2:] == ["95% band"]

    figure = rendered(res.plot_network(periods=2))
    assert len(figure.axes) == 2
    assert len(figure.legends[0].get_texts()) == 3
    assert (
        len(
            rendered(res.plot_network("x", periods=1, max_nodes=10))
            .axes[0]
            .collections[1]
            .get_sizes()
        )
        == 10
    )
    with pytest.raises(InputError, match="Did you mean 'level'"):
        res.plot_network("levl")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_names_stay_text(res, tmp_path):
    res.report(tmp_path / "page.html", n_boot=19)
    page = Page(tmp_path / "page.html")
    assert not page.tags & {"script", "i", "link"}
    assert [source[:15] for source in page.sources] == ["data:image/png;"] * 6
    assert "<i>b$^{$" in page.text and "Heterogeneity test: the null is" in page.text
    assert "Not available" not in page.text
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    "options", [{"network": "undirected"}, {"network": "bipartite"}, {"effects": "none"}]
)
def test_the_report_says_what_a_fit_lacks(options, tmp_path):
    DCCoxNetwork.from_formula("~ 1", EVENTS, **options).fit(3, "300D").report(
        tmp_path / "page.html", 9
    )
    page = Page(tmp_path / "page.html")
    assert "Not available. The formula has no terms to plot" in page.text
    assert len(page.sources) == (2 if "effects" in options else 3)
