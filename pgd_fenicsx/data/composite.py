"""Projects a function that is no polynomial, by composite quadrature with a proven error.

On each patch the function is within ε of a polynomial whose square the rule integrates exactly.
docs/data.md derives the bounds from that.
"""

from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from pgd_fenicsx.arrays import Array, chunks
from pgd_fenicsx.data.integrand import Integrand
from pgd_fenicsx.data.patches import BATCH, Patches, subdivide
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.simplices import Simplices, polynomial_count, polynomials, quadrature
from pgd_fenicsx.parallel import together, total

# Patches are divided until ε is _WANTED of the function's size, or _BUDGET have been made, and one
# more for each simplex. The function is refused if ∫ ε is then above _USELESS of ∫ |f|.
_WANTED, _BUDGET, _USELESS = 2e-14, 40_000, 1e-2

# The degrees of the polynomials on a patch. Each patch takes the lowest that serves.
_DEGREES = (1, 7, 15)


class Projected(NamedTuple):
    """One function's part of a Projection, whose attributes these are."""

    coefficients: Array
    remainder: Array
    error: Array


class _Findings(NamedTuple):
    """What is known of f on each patch.

    Attributes:
        distances: ε for each of _DEGREES.
        typical: Roughly |f|, or less.
        largest: At least |f|.
        rounding: An allowance for the rounding of the points and of the patch's edges.
        cut: Where to divide the patch.
    """

    distances: Array
    typical: Array
    largest: Array
    rounding: Array
    cut: Array


def project_by_patches(
    comm: MPI.Comm, function: Integrand, on: Simplices, degree: int
) -> Projected:
    """Collective: project onto polynomials of `degree`, or refuse what cannot be enclosed."""
    result = Projected(np.zeros((polynomial_count(on.dim, degree), 0)), np.zeros(0), np.zeros(0))
    sums = np.zeros(2)
    with together(comm):
        if len(on):
            patches, found = subdivide(
                on, lambda some: _examine(function, some), _shortfall, _BUDGET + len(on)
            )
            _require_bounded(function, patches, found)
            result = _project(function, patches, found, degree)
            # A function that vanishes but for a set of measure zero has a size, though no mass.
            least = 1e-8 * found.largest.max() * on.size.sum()
            sums[:] = _shortfall(patches, found).sum(), patches.size @ found.typical + least
    unknown, mass = total(comm, sums)
    if unknown > _USELESS * mass:
        raise ProblemError(
            f"{function.name} cannot be integrated reliably: it has too many jumps or peaks for "
            "the cells that hold them. Start from a finer mesh there, let the mesh follow the "
            "jumps and give the value by region or layer, or interpolate it into a Function."
        )
    return result


def _examine(function: Integrand, patches: Patches) -> _Findings:
    enclosure, dim = function.enclose(patches), patches.on.dim
    ball, centre = enclosure.ball, function.sample(patches.simplices, quadrature(dim, 0)[0])[0]
    distances = np.array([ball.distance(degree) for degree in _DEGREES])
    largest = np.maximum(np.abs(ball.low), np.abs(ball.high))
    rounding = patches.blur * np.where(patches.share == 1, ball.half_width, largest)
    typical = np.maximum(np.abs(centre) - distances[-1], 0)
    return _Findings(distances, typical, largest, rounding, enclosure.cut)


def _tolerance(patches: Patches, found: _Findings) -> Array:
    """The ε that is small beside f on the patch, or adds little to the mean over its simplex."""
    mean = patches.size @ found.typical / patches.on.size.sum()
    local = np.where(np.isfinite(found.largest), found.largest, 0.0)
    return _WANTED * np.maximum(local, mean / np.sqrt(patches.share))


def _shortfall(patches: Patches, found: _Findings) -> Array:
    """∫ ε over each patch on which ε is not yet as small as wanted."""
    least = found.distances[-1]
    return np.where(least <= _tolerance(patches, found), 0.0, least * patches.size)


def _require_bounded(function: Integrand, patches: Patches, found: _Findings) -> None:
    unbounded = patches[~(found.largest < 1e150)]
    if len(unbounded):
        place = unbounded.simplices.vertices[unbounded.share.argmin()].mean(axis=0)
        raise ProblemError(
            f"{function.name} has no bound near {place.round(12).tolist()}, so it cannot be "
            "integrated reliably. Keep divisors and the arguments of ln away from zero, as in "
            "1 / ufl.max_value(r, 1e-6), or interpolate it into a Function."
        )


def _project(function: Integrand, patches: Patches, found: _Findings, degree: int) -> Projected:
    on = patches.on
    enough = np.maximum(_tolerance(patches, found), 2 * found.distances[-1])
    choice = np.argmax(found.distances <= enough, axis=0)
    distance = found.distances[choice, np.arange(len(patches))]

    def samples() -> Iterator[tuple[Array, Array, Array, Array]]:
        """Some patches' numbers, the weights of their rule, and f and the polynomials there."""
        for index, own in enumerate(_DEGREES):
            points, weights = quadrature(on.dim, 2 * max(own, degree))
            chosen = np.flatnonzero(choice == index)
            for rows in (chosen[part] for part in chunks(len(chosen), 32 * BATCH // len(points))):
                some = patches[rows]
                values = function.sample(some.simplices, points)
                yield rows, weights, values, some.polynomials(degree, points)

    def mean(values: Array) -> Array:
        return np.bincount(patches.owners, patches.share * values, len(on))

    moments = np.empty((polynomial_count(on.dim, degree), len(patches)))
    for rows, weights, values, table in samples():
        moments[:, rows] = np.einsum("pqn,qn->pn", table, weights[:, None] * values)
    coefficients, rest = np.array([mean(row) for row in moments]), np.empty(len(patches))
    for rows, weights, values, table in samples():
        stored = np.einsum("pqn,pn->qn", table, coefficients[:, patches.owners[rows]])
        rest[rows] = np.sqrt(weights @ (values - stored) ** 2)
    # No polynomial of unit mean square exceeds this, which one reaches at a vertex.
    peak = np.linalg.norm(polynomials(degree, np.zeros((1, on.dim))))
    slack = 2 * distance + found.rounding
    error = np.minimum(np.sqrt(mean(slack**2)), peak * mean(slack))
    return Projected(coefficients, np.sqrt(mean((rest + 2 * distance) ** 2)), error)
