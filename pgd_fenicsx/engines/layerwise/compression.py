"""Compresses full tensors to few modes, each of which is admissible on its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.parallel import largest, total
from pgd_fenicsx.tensor.lowrank import LowRank


@dataclass(frozen=True)
class Subspace:
    """Thickness vectors that may be mixed freely, since their in-plane factors obey like rules.

    Attributes:
        basis: The vectors, as rows.
        dual: The rows that take a tensor to its coefficients in them.
        optional: Whether leaving them out keeps the tensor admissible.
    """

    basis: Array
    dual: Array
    optional: bool = True


def compressed(
    comm: MPI.Comm,
    tensor: Array,
    subspaces: Sequence[Subspace],
    diagonal: tuple[Array, Array],
    energy: Callable[[Array], float],
    loss: float,
    most: int,
) -> LowRank:
    """The principal modes of an (in-plane, thickness) tensor, largest first.

    Args:
        diagonal: Weights for the in-plane and the thickness unknowns, whose products are about the
            diagonal of the energy.
        energy: The true energy of a tensor.
        loss: The energy that the modes left out may have.
        most: The most modes to keep, unless more are needed for admissibility.
    """
    weighted = tensor * np.sqrt(diagonal[0])[:, None]
    gram = total(comm, weighted.T @ weighted)
    found, rounding = [], 1e-15 * largest(comm, tensor)
    for space in (space for space in subspaces if len(space.basis)):
        scale = np.sqrt(space.basis**2 @ diagonal[1])[:, None]
        dual = space.dual * scale
        if space.optional:
            sizes, rotation = np.linalg.eigh(dual @ gram @ dual.T)
        else:
            # A mode of mere rounding would not be admissible if it were all that is kept.
            peaks = total(comm, np.abs(tensor @ space.dual.T).max(axis=0, initial=0), MPI.MAX)
            sizes, rotation = np.where(peaks > rounding, np.inf, 0), np.eye(len(dual))
        if (dual @ gram).any():
            found.append((np.abs(sizes), rotation.T @ dual, rotation.T @ (space.basis / scale)))
    if not found:
        return LowRank.zero(*tensor.shape)
    sizes, dual, basis = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(-sizes, kind="stable")
    dual, basis = dual[order], basis[order]
    low = int(np.isinf(sizes).sum())
    high = max(min(len(sizes), most), low)
    # Bisection, which stops when at most an eighth of the modes could still be saved.
    while high - low > high // 8:
        middle = (low + high) // 2
        if energy(tensor @ (dual[middle:].T @ basis[middle:])) <= loss:
            high = middle
        else:
            low = middle + 1
    return LowRank(dual[:high] @ tensor.T, basis[:high])
