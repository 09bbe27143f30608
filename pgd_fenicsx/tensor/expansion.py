"""A growing sum of modes, its residual, and the Galerkin update."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.parallel import total
from pgd_fenicsx.tensor.family import Family
from pgd_fenicsx.tensor.lowrank import LowRank
from pgd_fenicsx.tensor.operator import Operator

# A unit vector that is shorter than this once the basis is taken out of it brings nothing new.
_DEPENDENT = 1e-9

# A gain below this share of all gains so far is rounding.
_NOISE = 1e-28

# Along a null direction, the solver's shift of the diagonal is all that resists a step, and the
# computed curvature is rounding: up to this share of that. Following it makes the modes grow.
_NULL = 0.03


@dataclass(frozen=True)
class Seed:
    """An in-plane vector that an expansion holds from the start.

    Attributes:
        in_plane: The vector.
        free: The entries of its thickness vector that may differ from zero. If None, that vector
            is constant, and `in_plane` need not lie in any family's space.
    """

    in_plane: Array
    free: Array | None


@dataclass(frozen=True)
class SearchSpace:
    """An operator and the sum of spaces on which it acts.

    Each family's in-plane space contains those of the families after it.
    """

    operator: Operator
    families: Sequence[Family]
    seeds: Sequence[Seed] = field(default=())


class Expansion:
    """An approximate minimiser u = Σᵢ rᵢ ⊗ sᵢ of ½ a(u, u) − load(u).

    A *gain* is the fall in twice that functional.
    """

    def __init__(self, space: SearchSpace, load: LowRank, seeds: Sequence[Seed] = ()) -> None:
        self.space, self.operator, self._load = space, space.operator, load
        terms, size = len(self.operator.terms), len(self.operator.coordinate)
        self._storage = np.empty((4, load.in_plane.shape[1]))
        self.thickness = np.zeros((0, size))
        self._products = np.zeros((terms, 0, size))  # Bⱼ sᵢ
        self._reduced = np.zeros((terms, 0, 0))  # rᵢᵀ Aⱼ rₖ
        self._reduced_load = np.zeros((0, size))
        self._free = np.zeros((0, size), dtype=bool)
        self._family = np.zeros(0, dtype=int)  # -1 where the thickness vector is constant
        for seed in (*space.seeds, *seeds):
            if seed.free is None:
                self._store(seed.in_plane, np.zeros(size), np.zeros(size, dtype=bool), -1)
            else:
                self._extend(seed.in_plane, seed.free, 0)
        self._seeds = len(self.thickness)
        self._gained = self.last_gain = 0.0
        self.condensed_rank = 0

    @property
    def rank(self) -> int:
        """The number of modes, seeds aside."""
        return len(self.thickness) - self._seeds

    @property
    def in_plane(self) -> Array:
        return self._storage[: len(self.thickness)]

    @property
    def tensor(self) -> LowRank:
        return LowRank(self.in_plane, self.thickness)

    def in_plane_residual(self, s: Array) -> Array:
        """The functional v ↦ load(v ⊗ s) − a(u, v ⊗ s)."""
        residual = (self._load.thickness @ s) @ self._load.in_plane
        if len(self.thickness):
            for term, r in zip(
                self.operator.terms, self._products @ s @ self.in_plane, strict=True
            ):
                residual -= term.in_plane @ r
        return residual

    def _moments(self, r: Array, transposed: bool) -> tuple[Array, Array, Array]:
        """rᵢᵀ Aⱼ r (or with Aⱼᵀ), rᵀ Aⱼ r, and the functional t ↦ load(r ⊗ t)."""
        products = self.operator.in_plane_products(r, transposed)
        parts = [(products @ self.in_plane.T).ravel(), products @ r, self._load.in_plane @ r]
        summed = total(self.operator.comm, np.concatenate(parts))
        cross, own, load = np.split(summed, np.cumsum([len(part) for part in parts[:2]]))
        return cross.reshape(len(products), -1), own, load @ self._load.thickness

    def best_thickness(self, r: Array, free: Array) -> tuple[Array, float]:
        """The s for which u + r ⊗ s gains most, and that gain; 0 if it is only rounding."""
        cross, own, load = self._moments(r, transposed=True)
        residual = load - np.tensordot(cross, self._products, 2)
        blocks = own[:, None, None]
        solve = self.operator.bands.factorise(blocks, free[None])
        s, gain = self._descend(blocks, solve, residual[None])
        return s[0], gain if gain > _NOISE * self._gained else 0.0

    def append(self, r: Array, s: Array, family: int, gain: float) -> None:
        """Add r ⊗ s to u."""
        self._gained += gain
        self._store(r, s, self.space.families[family].free, family)

    def extend(self, r: Array, family: int) -> bool:
        """Add r to the in-plane basis, with no change to u, unless the basis spans it already."""
        return self._extend(r, self.space.families[family].free, family)

    def adopt(self, vectors: Array, families: Array) -> None:
        """Add to the in-plane basis vectors that are independent already; u does not change."""
        for r, index in zip(vectors, families, strict=True):
            family = self.space.families[index]
            self._store(family.restore(r), np.zeros(len(family.free)), family.free, index)

    def principal(self, loss: float) -> tuple[Array, Array]:
        """Few in-plane vectors, and their families, that give up at most this much of the gain."""
        mixing, families = self._principal(loss)
        return mixing @ self.in_plane, families

    def condense(self, loss: float) -> None:
        """Keep only the principal vectors, since the cost of a mode grows with the rank."""
        mixing, families = self._principal(loss)
        seeds = slice(self._seeds)
        mixing = np.vstack([np.eye(self._seeds, len(self.thickness)), mixing])
        self._storage[: len(mixing)] = mixing @ self.in_plane
        self._reduced = mixing @ self._reduced @ mixing.T
        self._reduced_load = mixing @ self._reduced_load
        self._free = np.vstack(
            [self._free[seeds], *(self.space.families[i].free for i in families)]
        )
        self._family = np.concatenate([self._family[seeds], families])
        self._set_thickness(mixing @ self.thickness)
        self.condensed_rank = self.rank

    def _principal(self, loss: float) -> tuple[Array, Array]:
        """Orthonormal rows that mix the modes of one family each, and those families."""
        operator, families = self.operator, self._family[self._seeds :]
        mixing = np.zeros((self.rank, len(self.thickness)))
        for family in np.unique(families):
            rows = np.flatnonzero(families == family)
            own = rows + self._seeds
            sizes = np.einsum("jii->j", self._reduced[:, own][:, :, own]) * operator.definite
            gram = np.tensordot(sizes, self._products[:, own], 1) @ self.thickness[own].T
            mixing[np.ix_(rows, own)] = np.linalg.eigh(gram)[1].T
        thickness = mixing @ self.thickness
        in_plane = mixing @ self._reduced @ mixing.T
        energy = (
            in_plane * (thickness @ operator.thickness_products(thickness).swapaxes(1, 2))
        ).sum(0)
        order = np.argsort(energy.diagonal())
        lost = energy[np.ix_(order, order)].cumsum(axis=0).cumsum(axis=1).diagonal()
        kept = order[np.maximum.accumulate(lost) > loss][::-1]
        return mixing[kept], families[kept]

    def _extend(self, r: Array, free: Array, family: int) -> bool:
        operator, restore = self.operator, self.space.families[family].restore
        contained = self._family >= family
        gram = np.tensordot(operator.reference, self._reduced, 1)[np.ix_(contained, contained)]
        inverse = np.linalg.pinv(gram, 1e-10, hermitian=True) if len(gram) else gram
        left, coefficients = 1.0, np.zeros(len(contained))
        for _ in range(3):
            r = restore(r)
            product = operator.apply(operator.reference, r)
            *overlaps, square = total(
                operator.comm, np.append(self.in_plane @ product, r @ product)
            )
            if not square > 0 or (coefficients.any() and left * square < _DEPENDENT**2):
                return False
            left *= square if coefficients.any() else 1.0
            overlap = np.array(overlaps)[contained] / np.sqrt(square)
            coefficients[contained] = inverse @ overlap
            r = r / np.sqrt(square) - coefficients @ self.in_plane
            kept = 1 - overlap @ coefficients[contained]
            if kept > 1e-4:
                self._store(restore(r / np.sqrt(kept)), np.zeros(len(free)), free, family)
                return True
        return False

    def _store(self, r: Array, s: Array, free: Array, family: int) -> None:
        column, own, load = self._moments(r, transposed=False)
        row = column if self.operator.definite.all() else self._moments(r, transposed=True)[0]
        m = len(self.thickness)
        self._reduced = np.pad(self._reduced, ((0, 0), (0, 1), (0, 1)))
        self._reduced[:, :m, m], self._reduced[:, m, :m], self._reduced[:, m, m] = column, row, own
        if m == len(self._storage):
            grown = np.empty((2 * m, len(r)))
            grown[:m] = self._storage
            self._storage = grown
        self._storage[m] = r
        self._reduced_load = np.vstack([self._reduced_load, load])
        self._free = np.vstack([self._free, free])
        self._family = np.append(self._family, family)
        self._set_thickness(np.vstack([self.thickness, s]))

    def _set_thickness(self, thickness: Array) -> None:
        self.thickness, self._products = thickness, self.operator.thickness_products(thickness)

    def update(self, seeds_only: bool = False) -> float:
        """Solve for all thickness vectors at once, with the in-plane basis fixed; the gain."""
        free = self._free.copy()
        if seeds_only:
            free[self._seeds :] = False
        constant = np.flatnonzero(self._family < 0)
        if not free.any() and not len(constant):
            return 0.0
        solve = self.operator.bands.factorise(self._reduced, free)
        if len(constant):
            solve = self._bordered(solve, constant)
        residual = self._reduced_load - (self._reduced @ self._products).sum(axis=0)
        change, gain = self._descend(self._reduced, solve, residual)
        self._set_thickness(self.thickness + change)
        self.last_gain = gain
        self._gained += gain
        return gain

    def _apply(self, blocks: Array, thickness: Array) -> Array:
        return (blocks @ self.operator.thickness_products(thickness)).sum(axis=0)

    def _bordered(self, solve: Callable[[Array], Array], rows: Array) -> Callable[[Array], Array]:
        """Extend a solver to constant thickness vectors in `rows`, by their Schur complement."""
        units = np.zeros((len(rows), *self.thickness.shape))
        units[np.arange(len(rows)), rows] = 1
        lifted = np.array([unit - solve(self._apply(self._reduced, unit)) for unit in units])
        images = np.array([self._apply(self._reduced, unit) for unit in lifted])
        inverse = np.linalg.pinv(np.tensordot(lifted, images, ((1, 2), (1, 2))), hermitian=True)
        return lambda rhs: solve(rhs) + np.tensordot(inverse @ np.tensordot(lifted, rhs), lifted, 1)

    def _descend(
        self, blocks: Array, solve: Callable[[Array], Array], residual: Array
    ) -> tuple[Array, float]:
        """A few conjugate gradient steps, which make up for the rounding in `solve`."""
        change, direction = np.zeros_like(residual), np.zeros_like(residual)
        gain, previous = 0.0, np.inf
        for _ in range(6):
            step = solve(residual)
            promise = float(np.vdot(step, residual))
            if promise <= 1e-13 * gain or promise <= 0:
                break
            direction = step + promise / previous * direction
            image = self._apply(blocks, direction)
            curvature = float(np.vdot(direction, image))
            if curvature < _NULL * promise:
                break
            length = promise / curvature
            change += length * direction
            residual = residual - length * image
            gain, previous = gain + length * promise, promise
        return change, gain
