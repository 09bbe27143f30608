"""The scalar functions of x alone, or of z alone, that data is built from."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from pgd_fenicsx import compat
from pgd_fenicsx.arrays import Array, chunks
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.model.meshes import Meshes, cell_vertices, owned_cells, simplex_mesh
from pgd_fenicsx.model.simplices import Simplices, polynomials, quadrature
from pgd_fenicsx.parallel import fetch, together

# Takes cells (n) and points in them (points, n, coordinates) to values (points, n).
Evaluator = Callable[[Array, Array], Array]

# Ranks compile on their own, and all but one wait for the cache.
JIT_OPTIONS = {"timeout": 120}

_BATCH = 4096

_POLYNOMIAL = (
    classes.Sum,
    classes.Product,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.MultiIndex,
    classes.ConstantValue,
    classes.SpatialCoordinate,
)


@cache
def _scratch_mesh(dim: int) -> Mesh:
    """Unconnected cells whose first vertices are moved to wherever a formula is wanted."""
    cells = np.arange(_BATCH * (dim + 1)).reshape(_BATCH, -1)
    return simplex_mesh(MPI.COMM_SELF, cells, np.tile(np.eye(dim + 1)[:, 1:], (_BATCH, 1)))


def symbolic(function: Callable[[Any], Any], dim: int, scalar: bool, name: str) -> Any:
    """The UFL expression that a user's callable makes of the vector x or the scalar z."""
    x = ufl.SpatialCoordinate(_scratch_mesh(dim))
    try:
        result = function(x[0] if scalar else x)
        if isinstance(result, np.ndarray):
            result = result.tolist()
        expression = (
            ufl.as_tensor(result) if isinstance(result, list | tuple) else ufl.as_ufl(result)
        )
    except Exception as error:
        raise ProblemError(
            f"{name} cannot be made a UFL expression ({type(error).__name__}: {error}). Use UFL's "
            f"functions, such as ufl.sin; x has {dim} component(s) and z is a scalar."
        ) from error
    constants = {}
    for node in unique_pre_traversal(expression):
        if isinstance(node, dolfinx.fem.Constant):
            value = node.value.tolist()
            constants[node] = ufl.as_tensor(value) if node.ufl_shape else ufl.as_ufl(value)
        elif isinstance(node, classes.FormArgument | classes.GeometricQuantity) and node != x:
            raise ProblemError(
                f"{name} may depend only on its argument and on constants. Pass a Function as a "
                "value of its own."
            )
        elif isinstance(node, classes.ComplexValue) or (
            isinstance(node, classes.RealValue) and not np.isfinite(float(node))
        ):
            raise ProblemError(f"{name} holds {node}, which is not a finite real number.")
    return expand_derivatives(ufl.replace(expression, constants))


@dataclass(frozen=True, eq=False)
class Formula:
    """A scalar UFL expression of the coordinates."""

    expression: Any
    dim: int
    name: str

    @cached_property
    def degree(self) -> int | None:
        """The polynomial degree; None if it is no polynomial."""
        for node in unique_pre_traversal(self.expression):
            if isinstance(node, classes.Division):
                polynomial = isinstance(node.ufl_operands[1], classes.ScalarValue)
            elif isinstance(node, classes.Power):
                exponent = node.ufl_operands[1]
                polynomial = isinstance(exponent, classes.IntValue) and int(exponent) >= 0
            else:
                polynomial = isinstance(node, _POLYNOMIAL)
            if not polynomial:
                return None
        degree = estimate_total_polynomial_degree(self.expression)
        return degree if degree <= 12 else None

    @cached_property
    def _compiled(self) -> dolfinx.fem.Expression:
        """With its numbers as Constants, so that other values of them need no new compilation."""
        mesh, nodes = _scratch_mesh(self.dim), unique_pre_traversal(self.expression)
        numbers = [node for node in nodes if isinstance(node, classes.FloatValue)]
        constants = {node: dolfinx.fem.Constant(mesh, np.float64(float(node))) for node in numbers}
        return dolfinx.fem.Expression(
            ufl.replace(self.expression, constants),
            np.zeros((1, self.dim)),
            comm=MPI.COMM_SELF,
            jit_options=JIT_OPTIONS,
        )

    def derivative(self, axis: int) -> "Formula":
        return replace(self, expression=expand_derivatives(self.expression.dx(axis)))

    def on(self, meshes: Meshes) -> Evaluator:
        return lambda cells, points: self.evaluate(points)

    def evaluate(self, points: Array) -> Array:
        if self.degree == 0:
            return np.full(points.shape[:-1], float(self.expression((0.0,) * self.dim)))
        mesh, flat = _scratch_mesh(self.dim), points.reshape(-1, self.dim)
        nodes, values = compat.geometry_dofmap(mesh)[:, 0], np.empty(len(flat))
        for batch in chunks(len(flat), _BATCH):
            cells = np.arange(batch.stop - batch.start, dtype=np.int32)
            mesh.geometry.x[nodes[: len(cells)], : self.dim] = flat[batch]
            values[batch] = self._compiled.eval(mesh, cells).ravel()
        if not np.isfinite(values).all():
            where = flat[~np.isfinite(values)][0].tolist()
            raise ProblemError(f"{self.name} is NaN or infinite at {where}.")
        return values.reshape(points.shape[:-1])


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


Factor = Formula | Snapshot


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
