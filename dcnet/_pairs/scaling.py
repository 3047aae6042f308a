"""The way back from standardised covariates to the user's."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import gather
from dcnet._pairs.design import PairDesign


@dataclass(frozen=True)
class Scaling:
    """The user's covariates are ``scale * (z + sender[:, i] + receiver[:, j])``.

    The offsets are constant within types and are absorbed by the node effects. Removing them
    keeps covariates such as a year, or a product of two, well conditioned.
    """

    scale: Array
    sender: Array
    receiver: Array

    def take(self, terms: Array) -> Scaling:
        """The scaling of some of the terms."""
        return Scaling(self.scale[terms], self.sender[terms], self.receiver[terms])

    def offsets(self, senders: Array, receivers: Array) -> Array:
        """What was subtracted from these pairs' covariates, terms by pairs."""
        return gather(self.sender, senders) + gather(self.receiver, receivers)

    def shifted(self, design: PairDesign, sign: int) -> PairDesign:
        """A copy of the design with the offsets added (1) or subtracted (-1)."""
        index, pieces = design.index, design.pieces
        z = pieces.z.copy()
        for row, by_sender, by_receiver in zip(z, self.sender, self.receiver, strict=True):
            by_type = np.zeros(index.sender_types.size), np.zeros(index.receiver_types.size)
            by_type[0][index.sender_types.listed()] = by_sender
            by_type[1][index.receiver_types.listed()] = by_receiver
            row += sign * pieces.owner.spread(index.slot_sums(*by_type))
        return replace(design, pieces=pieces.with_z(z))
