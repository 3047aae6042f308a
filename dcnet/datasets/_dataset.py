"""The container for an example network."""

from dataclasses import dataclass, field

import pandas as pd


@dataclass(frozen=True)
class Dataset:
    """An example network.

    Attributes
    ----------
    events : pandas.DataFrame
        The sender, receiver and time of each event; for groups, a row for each member.
    nodes : pandas.DataFrame
        The id and attributes of each node.
    description : str
        What the data are and where they come from.
    """

    events: pd.DataFrame = field(repr=False)
    nodes: pd.DataFrame = field(repr=False)
    description: str
