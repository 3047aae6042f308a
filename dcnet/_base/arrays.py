"""Records whose fields are arrays with the same leading axes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np


@dataclass(frozen=True)
class Arrays:
    """Stacking or indexing the record does so to each field."""

    @classmethod
    def stack(cls, parts: Sequence[Self]) -> Self:
        return cls(**{f.name: np.array([getattr(x, f.name) for x in parts]) for f in fields(cls)})

    def __getitem__(self, index: Any) -> Self:
        return type(self)(**{f.name: getattr(self, f.name)[index] for f in fields(self)})
