"""Names for the kinds of argument that recur."""

import datetime
import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Window = tuple[float, float]

Width: TypeAlias = float | str | datetime.timedelta | np.timedelta64
Time: TypeAlias = Width | datetime.date | np.datetime64 | pd.Period
Times: TypeAlias = int | str | Iterable[Time]
Bounds: TypeAlias = tuple[Time | None, Time | None]
Table: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike]
Ids: TypeAlias = Hashable | Iterable[Hashable]
Names: TypeAlias = str | Sequence[str]
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
FilePath: TypeAlias = str | os.PathLike[str]
