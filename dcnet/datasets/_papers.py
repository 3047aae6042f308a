"""Simulated author lists, among the countries of the collaboration network."""

import numpy as np
import pandas as pd

from dcnet.datasets._collaboration import countries
from dcnet.datasets._dataset import Dataset

_N_PAPERS, _MOST_AUTHORS, _FIRST_YEAR, _N_YEARS = 6000, 20, 2000, 20

_DESCRIPTION = """\
Simulated data: the countries are real, but no paper is. Each row is one of a paper's 2 to 20
authors, from 2000 to 2019. Five countries are hubs, output grows, and Asian countries grow
fastest. A paper's authors come either from one continent or from anywhere, so its pairs rise and
fall together. The true coefficient of same(continent) is 0.8 + 0.5 cos(pi s), where s runs from 0
to 1 over the twenty years, so it falls from 1.3 to 0.3."""


def load_papers() -> Dataset:
    """Simulated author lists of 6,000 papers from 48 countries, for `from_groups`.

    Returns
    -------
    Dataset
        `events` has a row for each author of each paper: its group, the year as time, the venue,
        and the author's position and country. `nodes` has node, continent and hub.

    Examples
    --------
    >>> import dcnet
    >>> list(dcnet.datasets.load_papers().events)
    ['group', 'time', 'venue', 'position', 'country']
    """
    nodes, rng = countries(), np.random.default_rng(2001)
    continent = pd.factorize(nodes["continent"])[0]
    size = 1.4 * nodes["hub"].to_numpy() + rng.normal(0, 0.3, len(nodes))
    growth = 0.7 * (nodes["continent"] == "Asia").to_numpy() + rng.normal(0, 0.2, len(nodes))
    shares = (np.arange(_N_YEARS) + 0.5) / _N_YEARS
    years = np.sort(rng.choice(_N_YEARS, _N_PAPERS, p=np.exp(shares) / np.exp(shares).sum()))
    possible = np.arange(2, _MOST_AUTHORS + 1)
    n_authors = rng.choice(possible, _N_PAPERS, p=possible**-2.0 / (possible**-2.0).sum())
    group = np.repeat(np.arange(_N_PAPERS), n_authors)
    country = np.empty(len(group), dtype=int)
    for year, share in enumerate(shares):
        activity = np.exp(size + growth * (share - 0.5))
        # Papers within a continent, at these odds, multiply its pairs' rates by exp(gamma).
        squares = (np.bincount(continent, activity) / activity.sum()) ** 2
        odds = np.append(np.expm1(0.8 + 0.5 * np.cos(np.pi * share)) * squares, 1)
        pools = rng.choice(len(odds), _N_PAPERS, p=odds / odds.sum())
        for pool in range(len(odds)):
            rows = ((years == year) & (pools == pool))[group]
            chances = activity * ((continent == pool) | (pool == len(squares)))
            country[rows] = rng.choice(len(nodes), rows.sum(), p=chances / chances.sum())
    members = pd.DataFrame({"group": group + 1, "time": _FIRST_YEAR + years[group]})
    members["venue"] = rng.choice(["conference", "journal"], _N_PAPERS)[group]
    members["position"] = members.groupby("group").cumcount() + 1
    members["country"] = nodes["node"].to_numpy()[country]
    return Dataset(members, nodes, _DESCRIPTION)
