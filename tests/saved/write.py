"""Write the files of the current format: ``python -m tests.saved.write``."""

from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from dcnet import DCCoxNetwork
from dcnet._storage.archive import FORMAT_VERSION
from tests.networks import dated, make_events, make_nodes, trade_panel

NODES = make_nodes(9).assign(
    node=list("abcdefghi"), opens=pd.Timestamp("2000-01-01", tz="Asia/Tokyo")
)
EVENTS = dated(make_events(9, 400))
EVENTS = EVENTS.assign(
    sender=NODES["node"].to_numpy()[EVENTS["sender"]],
    receiver=NODES["node"].to_numpy()[EVENTS["receiver"]],
    time=EVENTS["time"].dt.tz_localize("Asia/Tokyo").dt.as_unit("us"),
)


def saved_fits(**for_fit):
    """Between them, they fill the parts that formats 2 and later added."""
    events = EVENTS.assign(size=np.arange(400) % 3, time=EVENTS["time"].dt.strftime("%d.%m.%Y"))
    nodes = NODES.assign(opens=["01.01.2000"] * 8 + [events["time"][EVENTS["time"].idxmin()]])
    formula = "~ group_i:group_j + np.log1p(inertia(half_life='300D', weight='size'))"
    options = {"spells": ("opens", None), "time_format": "%d.%m.%Y", "window": ("2000-12-01", None)}
    with mock.patch("dcnet._design.layout._SPELL_COST", 0):
        model = DCCoxNetwork.from_formula(formula, events, nodes, **options)
    panel = trade_panel(6, 3, np.random.default_rng(0), kept=1)
    by_year = DCCoxNetwork.from_formula(
        "~ tariff + offset(-np.log(dist))", panel, dyads=panel, time="year", counts="trade"
    )
    return {"results": model.fit(3, "400D", **for_fit), "panel": by_year.fit(3, **for_fit)}


def write_files(folder):
    """Save each kind of file, and return what was saved by the file's name."""
    fits = saved_fits()
    fits |= {"point": fits["results"].pooled(), "results_without_data": saved_fits()["results"]}
    fits["results_without_data"].remove_data()
    folder.mkdir(exist_ok=True)
    for name, saved in fits.items():
        saved.save(folder / f"{name}.pkl")
    return fits


if __name__ == "__main__":
    write_files(Path(__file__).parent / f"format_{FORMAT_VERSION}")
