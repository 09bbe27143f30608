"""Copies of the user's dolfinx Functions, which stay valid on every refinement of their mesh."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.compat import JIT_OPTIONS
from pgd_fenicsx.data.formulas import Evaluator
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.mesh.simplices import Simplices, polynomials, quadrature
from pgd_fenicsx.mesh.topology import cell_vertices, owned_cells
from pgd_fenicsx.parallel import fetch, together


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One component of a Function, copied as a polynomial on each owned cell of its mesh."""

    mesh: Mesh
    degree: int
    coefficients: Array = field(repr=False)
    name: str

    @cached_property
    def _cells(self) -> Simplices:
        vertices = cell_vertices(self.mesh)[:, : self.mesh.topology.dim + 1].astype(float)
        return Simplices(vertices, *[np.arange(len(vertices))] * 2)

    def derivative(self, axis: int) -> "Snapshot":
        dim = self.mesh.topology.dim
        points, weights = quadrature(dim, 2 * self.degree)
        values = polynomials(self.degree, points)
        slopes = polynomials(self.degree, points, derivatives=True)
        reference = self.coefficients @ (slopes @ (values * weights).T)
        coefficients = np.einsum("an,anp->np", self._cells.inverse[:, axis], reference)
        return replace(self, coefficients=coefficients)

    def on(self, meshes: Meshes) -> Evaluator:
        """Collective: each rank fetches the polynomials of its cells' ancestors."""
        origin = next(cells for mesh, cells in meshes.rooted().ancestors if mesh is self.mesh)
        coefficients, vertices = fetch(meshes.comm, origin, self.coefficients, self._cells.vertices)
        ancestors = Simplices(vertices, origin, origin)

        def evaluate(cells: Array, points: Array) -> Array:
            if self.degree == 0:
                return np.broadcast_to(coefficients[cells, 0], points.shape[:-1])
            reference = ancestors[cells].pull_back(points).reshape(-1, points.shape[-1])
            table = polynomials(self.degree, reference)
            table = table.reshape(len(table), *points.shape[:-1])
            return np.einsum("np,pqn->qn", coefficients[cells], table)

        return evaluate

    def doubt(self, vertices: Array) -> Array:
        """A polynomial hides nothing from quadrature."""
        return np.zeros(vertices.shape[1])


def snapshots(function: dolfinx.fem.Function, meshes: Meshes, name: str) -> Array:
    """The components of a Function, as an array of Snapshots of its shape."""
    space = function.function_space
    known = (mesh for mesh, _ in meshes.rooted().ancestors)
    mesh = next((m for m in known if m._cpp_object is space.mesh._cpp_object), None)
    if mesh is None:
        raise ProblemError(f"{name} is a Function on another mesh. Define it on the plate's mesh.")
    element, dim, count = space.ufl_element(), mesh.topology.dim, owned_cells(mesh)
    if element.is_quadrature or element.is_mixed or function.x.array.dtype.kind != "f":
        raise ProblemError(f"{name} must be a real Function in a Lagrange or DG space.")
    degree = element.embedded_superdegree
    if degree > 0 and cell_vertices(mesh).shape[1] > dim + 1:
        raise ProblemError(
            f"{name} varies within quadrilaterals, which the plate splits into triangles. Use DG0, "
            "or define it on plate.mesh."
        )
    # The user's ghost values may be stale, and the user's Function is not ours to change.
    copy = dolfinx.fem.Function(space, dtype=function.x.array.dtype)
    copy.x.array[:] = function.x.array
    copy.x.scatter_forward()
    points, weights = quadrature(dim, 2 * degree)
    with together(meshes.comm):
        if not np.isfinite(copy.x.array).all():
            raise ProblemError(f"{name} has values that are NaN or infinite.")
        compiled = dolfinx.fem.Expression(
            copy, points, comm=MPI.COMM_SELF, jit_options=JIT_OPTIONS, dtype=copy.x.array.dtype
        )
    values = compiled.eval(mesh, np.arange(count, dtype=np.int32))
    values = values.reshape(count, len(points), int(np.prod(function.ufl_shape))).astype(float)
    coefficients = np.einsum("nqc,pq->cnp", values, polynomials(degree, points) * weights)
    components = [Snapshot(mesh, degree, rows, name) for rows in coefficients]
    return np.array(components, dtype=object).reshape(function.ufl_shape)
