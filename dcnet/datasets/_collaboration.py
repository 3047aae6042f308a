"""A simulated network of research collaborations between countries."""

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._simulation.from_parameters import simulate
from dcnet.datasets._dataset import Dataset

_COUNTRIES = {
    "Africa": "Egypt, Ethiopia, Ghana, Kenya, Morocco, Nigeria, Senegal, "
    "South Africa, Tunisia, Uganda",
    "America": "Argentina, Brazil, Canada, Chile, Colombia, Cuba, Mexico, Peru, "
    "United States, Uruguay",
    "Asia": "China, India, Indonesia, Iran, Israel, Japan, Malaysia, Pakistan, Singapore, "
    "South Korea, Thailand, Vietnam",
    "Europe": "Austria, Belgium, Denmark, Finland, France, Germany, Greece, Italy, Netherlands, "
    "Norway, Poland, Portugal, Spain, Sweden, Switzerland, United Kingdom",
}
_HUBS = ("United States", "China", "United Kingdom", "Germany", "France")
_FIRST_DAY, _N_DAYS = pd.Timestamp("2000-01-01"), 7305

_DESCRIPTION = """\
Simulated data: the countries are real, but no event is. Each event is a joint paper from
2000 to 2019, from the first author's country (sender) to a co-author's (receiver).
Five countries are hubs, activity grows, and Asian countries grow fastest. The true coefficient
of same(continent) is 0.8 + 0.5 cos(pi s), where s runs from 0 to 1 over the twenty years, so it
falls from 1.3 to 0.3."""


def countries() -> pd.DataFrame:
    """The table of nodes."""
    rows = [
        (name, continent) for continent, names in _COUNTRIES.items() for name in names.split(", ")
    ]
    nodes = pd.DataFrame(rows, columns=["node", "continent"])
    nodes["hub"] = nodes["node"].isin(_HUBS)
    return nodes


def load_collaboration() -> Dataset:
    """A simulated network of joint papers among 48 countries, whose homophily fades.

    Returns
    -------
    Dataset
        `events` has sender, receiver and time; `nodes` has node, continent and hub. The
        `description` gives the true coefficient.

    Examples
    --------
    >>> import dcnet
    >>> data = dcnet.datasets.load_collaboration()
    >>> list(data.events), len(data.nodes)
    (['sender', 'receiver', 'time'], 48)
    """
    nodes = countries()
    continent = nodes["continent"].to_numpy(dtype=object)
    rng = np.random.default_rng(2000)
    size = 1.4 * nodes["hub"].to_numpy() + rng.normal(0, 0.3, len(nodes))
    leads = rng.normal(0, 0.2, len(nodes))
    growth = 0.4 + 0.7 * (continent == "Asia") + rng.normal(0, 0.2, len(nodes))

    def activity(share: float) -> Array:
        return 0.4 + size + growth * (share - 0.5)

    drawn = simulate(
        lambda share: activity(share) + leads,
        lambda share: activity(share) - leads,
        lambda share: [0.8 + 0.5 * np.cos(np.pi * share)],
        continent[:, None] == continent,
        rng=rng,
    )
    names = nodes["node"].to_numpy()
    events = pd.DataFrame({end: names[drawn[end]] for end in ("sender", "receiver")})
    events["time"] = _FIRST_DAY + pd.to_timedelta((drawn["time"] * _N_DAYS).astype(int), unit="D")
    return Dataset(events, nodes, _DESCRIPTION)
