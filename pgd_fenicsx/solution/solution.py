"""What a solve returns."""

import os
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.fem import Function, FunctionSpace

from pgd_fenicsx.adapt.history import Step
from pgd_fenicsx.arrays import Array, single_threaded
from pgd_fenicsx.certificate.goal import Interval
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.model.goals import Quantity
from pgd_fenicsx.model.plate import Plate
from pgd_fenicsx.options import whole_number
from pgd_fenicsx.parallel import collective, together, total
from pgd_fenicsx.solution import export, functions, records, storage
from pgd_fenicsx.solution.locate import Locator
from pgd_fenicsx.solution.precision import SINGLE
from pgd_fenicsx.solution.separable import Places, SolvedFields


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """An approximation u_m with a guaranteed bound on its error. Its methods are collective.

    Attributes:
        plate: The plate with its final meshes.
        converged: Whether the tolerance was met; always True from `approximate`.
        error_bound: At least ‖u − u_m‖, where ‖v‖² = ∫ A∇v·∇v + ∫ h v².
        relative_error_bound: At least ‖u − u_m‖ over the energy norm of u; may be infinite.
        energy_norm: The square root of ∫ A∇u_m·∇u_m + ∫ h (u_m − ambient)².
        rank: The number of temperature modes.
        flux_rank: The number of flux modes.
        goal: The interval for the goal that was solved for, if any.
        goals: The interval for each of the named goals that were solved for.
        history: A Step for each mode on each mesh.
    """

    plate: Plate
    converged: bool
    error_bound: float
    relative_error_bound: float
    energy_norm: float
    rank: int
    flux_rank: int
    goal: Interval | None
    history: tuple[Step, ...]
    _make_fields: Callable[[], SolvedFields]
    _bound: Callable[[Quantity], Interval] | None = None
    goals: Mapping[str, Interval] = field(default_factory=dict, kw_only=True)

    @cached_property
    def _fields(self) -> SolvedFields:
        with single_threaded():
            return self._make_fields()

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.plate._meshes)

    @collective
    def bound(self, goal: Quantity) -> Interval:
        """An interval that holds the exact value of a goal, from an adjoint on the final meshes."""
        if self._bound is None:
            raise ProblemError(
                "A loaded solution does not hold its problem, so it cannot bound a new goal. Call "
                "bound() before saving, or solve again from solution.plate."
            )
        with single_threaded():
            return self._bound(goal)

    def _evaluate(self, values_at: Callable[[Places], Array], points: Any, side: str) -> Array:
        meshes = self.plate._meshes
        with together(meshes.comm):
            if not isinstance(side, str) or side not in ("above", "below"):
                raise ProblemError(f'side must be "above" or "below", not {side!r}.')
        single = total(meshes.comm, getattr(points, "dtype", None) == np.float32) > 0
        with single_threaded():
            locator = Locator(meshes, SINGLE) if single else self._locator
            return locator.everywhere(values_at, points, below=side == "below")

    @collective
    def eval(self, points: Any, *, side: str = "above") -> Array:
        """u_m at (n, d) points, the same on every rank. Point values carry no guarantee.

        On an interface between layers, `side` says which one's value to take, "above" or "below",
        if both are solid there. A point in a void is outside the plate.
        """
        return self._evaluate(self._fields.temperature_at, points, side)

    @collective
    def eval_flux(self, points: Any, *, side: str = "above") -> Array:
        """A∇u_m at (n, d) points, as (n, d). `side` is as in `eval`."""
        return self._evaluate(self._fields.flux_at, points, side)

    @collective
    def eval_equilibrated_flux(self, points: Any, *, side: str = "above") -> Array:
        """q̂ at (n, d) points, as (n, d). `side` is as in `eval`."""
        return self._evaluate(self._fields.equilibrated_flux_at, points, side)

    @collective
    def interpolate(self, V: FunctionSpace) -> Function:
        """u_m in a scalar Lagrange or DG space on your own mesh of the solid."""
        with single_threaded():
            return functions.interpolate(self._fields, V)

    @collective
    def mode(self, index: int) -> tuple[Function, Function]:
        """The factors r(x) and s(z) of a temperature mode, on the plate's two meshes.

        A factor that jumps, as it may at a contact or beside a void, is a DG Function.
        """
        u, plate = self._fields.temperature, self.plate
        term = _term(index, self.rank)
        degree, _ = u.degrees(plate._meshes.dim - 1)
        return (
            functions.as_function(
                *plate._on_mesh(u.in_plane[:, term]), degree, f"r{index}", continuous=True
            ),
            functions.as_thickness_function(
                plate.thickness_mesh, u.thickness[:, term], f"s{index}", continuous=True
            ),
        )

    @collective
    def flux_mode(self, index: int) -> tuple[Function, Function]:
        """The factors φ(x) and ψ(z) of a flux mode (φ ψ′, −div φ ψ), on the plate's two meshes."""
        (*along, across), plate = self._fields.equilibrated_flux, self.plate
        term = _term(index, self.flux_rank)
        phi = np.stack([component.in_plane[:, term] for component in along], axis=1)
        degree, _ = along[0].degrees(len(along))
        return (
            functions.as_function(*plate._on_mesh(phi), degree, f"phi{index}"),
            functions.as_thickness_function(
                plate.thickness_mesh, across.thickness[:, term], f"psi{index}", continuous=True
            ),
        )

    @collective
    def indicators(self) -> tuple[Function, Function]:
        """η_K and η_L, as DG0 Functions on the two meshes. The squares of either sum to η²."""
        in_plane, thickness = self._fields.indicators
        return (
            functions.as_function(*self.plate._on_mesh(in_plane[:, None]), 0, "eta"),
            functions.as_thickness_function(self.plate.thickness_mesh, thickness[:, None], "eta"),
        )

    @collective
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `load` reads on any number of ranks."""
        storage.save(path, self.plate.layers, self._fields, records.result_record(self))

    @collective
    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the fields on the solid, for ParaView."""
        export.export(self._fields, path)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_locator"}

    def __repr__(self) -> str:
        lines = [
            f"{self.plate._meshes.dim}D solution on {self.plate.cells[0]} × {self.plate.cells[1]} "
            f"cells, with {self.rank} modes and {self.flux_rank} flux modes",
            f"  energy norm  {self.energy_norm:.6g}",
            f"  error bound  {self.error_bound:.3g} ({100 * self.relative_error_bound:.3g} %)",
            *([] if self.goal is None else [f"  goal         in {self.goal}"]),
            *(f"  {name:<12} in {interval}" for name, interval in self.goals.items()),
            f"  {'converged' if self.converged else 'NOT converged'} after "
            f"{self.history[-1].refinement} refinement(s), in {self.history[-1].time:.2f} s",
        ]
        return "\n".join(lines)


@collective
def load(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Solution:
    """Read a solution that `Solution.save` wrote, on any number of ranks. Collective.

    It does all that it did before, except bound a new goal.
    """
    layers, fields, result = storage.load(path, comm)
    return Solution(Plate._on(fields.meshes, layers), **result, _make_fields=partial(copy, fields))


def _term(index: int, rank: int) -> int:
    """The position of a mode among the terms of a field, counted from the end."""
    if rank == 0:
        raise ProblemError("This expansion has no modes.")
    return whole_number("The index of a mode", index, 0, rank - 1) - rank
