"""Sums of products of an in-plane and a thickness vector."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pgd_fenicsx.arrays import Array, compress


@dataclass(frozen=True)
class LowRank:
    """Σᵢ in_plane[i] ⊗ thickness[i]."""

    in_plane: Array
    thickness: Array

    @staticmethod
    def zero(in_plane_size: int, thickness_size: int) -> "LowRank":
        return LowRank(np.zeros((0, in_plane_size)), np.zeros((0, thickness_size)))

    def __len__(self) -> int:
        return len(self.thickness)

    @staticmethod
    def sum(terms: Sequence["LowRank"]) -> "LowRank":
        return LowRank(
            np.concatenate([term.in_plane for term in terms]),
            np.concatenate([term.thickness for term in terms]),
        )

    def __add__(self, other: "LowRank") -> "LowRank":
        return LowRank.sum([self, other])

    def __mul__(self, factor: float) -> "LowRank":
        return LowRank(self.in_plane, factor * self.thickness)

    def compressed(self) -> "LowRank":
        """The same tensor, with independent thickness vectors."""
        mixing, thickness = compress(self.thickness)
        return self if len(thickness) == len(self) else LowRank(mixing.T @ self.in_plane, thickness)
