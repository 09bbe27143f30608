"""Copies of the user's dolfinx Functions, which stay valid on every refinement of their mesh."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import extract_coefficients
from ufl.corealg.traversal import unique_post_traversal

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.compat import JIT_OPTIONS
from pgd_fenicsx.data.formulas import Evaluator
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.mesh.plane import Carrier
from pgd_fenicsx.mesh.simplices import Simplices, polynomials, quadrature
from pgd_fenicsx.parallel import fetch, together


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One component of a Function, copied as a polynomial on each owned cell of its mesh."""

    carrier: Carrier
    degree: int
    coefficients: Array = field(repr=False)
    name: str

    @cached_property
    def _cells(self) -> Simplices:
        vertices = self.carrier.vertices[:, : self.carrier.vertices.shape[2] + 1]
        return Simplices(vertices, *[np.arange(len(vertices))] * 2)

    def derivative(self, axis: int) -> "Snapshot":
        dim = self._cells.dim
        points, weights = quadrature(dim, 2 * self.degree)
        values = polynomials(self.degree, points)
        slopes = polynomials(self.degree, points, derivatives=True)
        reference = self.coefficients @ (slopes @ (values * weights).T)
        coefficients = np.einsum("an,anp->np", self._cells.inverse[:, axis], reference)
        return replace(self, coefficients=coefficients)

    def on(self, meshes: Meshes) -> Evaluator:
        """Collective: each rank fetches the polynomials of its cells' ancestors."""
        origin = next(cells for known, cells in meshes.rooted().ancestors if known is self.carrier)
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


def cellwise_degree(expression: Any) -> int | None:
    """The degree, in each affine cell, of an expression of Functions whose indices are expanded.

    It is None if that is no polynomial, or a very high one.
    """
    degrees: dict[Any, float] = {}
    for node in unique_post_traversal(expression):
        operands = [degrees[operand] for operand in node.ufl_operands]
        exponent = node.ufl_operands[1] if isinstance(node, classes.Power) else None
        if isinstance(node, dolfinx.fem.Function):
            degrees[node] = node.ufl_element().embedded_superdegree
        elif not any(operands):
            degrees[node] = 0
        elif isinstance(node, classes.Sum | classes.Indexed | classes.Grad):
            degrees[node] = max(operands) - isinstance(node, classes.Grad)
        elif isinstance(node, classes.Product):
            degrees[node] = sum(operands)
        elif isinstance(node, classes.Division) and operands[1] == 0:
            degrees[node] = operands[0]
        elif isinstance(exponent, classes.RealValue) and float(exponent) in range(1, 13):
            degrees[node] = operands[0] * float(exponent)
        else:
            degrees[node] = np.inf
    alone = isinstance(expression, dolfinx.fem.Function | classes.Indexed)
    return int(degrees[expression]) if alone or degrees[expression] <= 12 else None


class Snapshots:
    """Takes the Snapshots of Functions on one plate, each once. Every method is collective."""

    def __init__(self, meshes: Meshes) -> None:
        self._meshes = meshes
        self._taken: dict[Any, Array] = {}

    def of(self, expression: Any, name: str) -> Snapshot:
        """The Snapshot of a scalar expression, of Functions on one mesh, with a cellwise degree."""
        whole = expression
        index: Any = ()
        if isinstance(expression, classes.Indexed):
            whole, index = expression.ufl_operands[0], tuple(map(int, expression.ufl_operands[1]))
        if whole not in self._taken:
            degree = cellwise_degree(expression)
            assert degree is not None
            self._taken[whole] = self._components(whole, degree, name)
        return self._taken[whole][index]

    def _components(self, expression: Any, degree: int, name: str) -> Array:
        comm, functions = self._meshes.comm, extract_coefficients(expression)
        with together(comm):
            carrier = _carrier(functions[0], self._meshes, name)
            for function in functions:
                _check_element(function, name)
        copies = {function: _updated_copy(function) for function in functions}
        points, weights = quadrature(self._meshes.dim - 1, 2 * degree)
        count, shape = len(carrier.vertices), expression.ufl_shape
        with together(comm):
            if expression in copies and _is_nodal(copies[expression]):
                values = _tabulated(copies[expression], points, count)
            else:
                values = _evaluated(ufl.replace(expression, copies), points, count, name)
            if not np.isfinite(values).all():
                raise ProblemError(f"{name} has values that are NaN or infinite.")
        values = values.reshape(count, len(points), int(np.prod(shape)))
        coefficients = np.einsum("nqc,pq->cnp", values, polynomials(degree, points) * weights)
        components = [Snapshot(carrier, degree, rows, name) for rows in coefficients]
        return np.array(components, dtype=object).reshape(shape)


def _is_nodal(function: dolfinx.fem.Function) -> bool:
    """Whether each component is a plain sum of Lagrange polynomials of the reference cell."""
    space, element = function.function_space, function.ufl_element()
    return (
        not element.is_mixed
        and element.element_family == basix.ElementFamily.P
        and element.map_type == basix.MapType.identity
        and not space.element.needs_dof_transformations
        and space.dofmap.bs == np.prod(function.ufl_shape)
    )


def _tabulated(function: dolfinx.fem.Function, points: Array, count: int) -> Array:
    """A nodal Function at reference points of the first cells, always in double precision."""
    given, dofmap = function.ufl_element().basix_element, function.function_space.dofmap
    element = basix.create_element(
        given.family,
        given.cell_type,
        given.degree,
        given.lagrange_variant,
        discontinuous=given.discontinuous,
        dof_ordering=list(given.dof_ordering),
    )
    nodal = function.x.array.astype(float).reshape(-1, dofmap.bs)[dofmap.list[:count]]
    return element.tabulate(0, points)[0, :, :, 0] @ nodal


def _evaluated(expression: Any, points: Array, count: int, name: str) -> Array:
    """Any expression of Functions at reference points of the first cells, by compiling it."""
    functions = extract_coefficients(expression)
    if any(function.x.array.dtype != np.float64 for function in functions):
        raise ProblemError(
            f"{name} would be computed in single precision, whose rounding is not in the bound. "
            "Interpolate it into a Lagrange or DG Function, or use a mesh of dtype float64."
        )
    compiled = dolfinx.fem.Expression(
        expression, points, comm=MPI.COMM_SELF, jit_options=JIT_OPTIONS, dtype=np.float64
    )
    return compiled.eval(functions[0].function_space.mesh, np.arange(count, dtype=np.int32))


def _carrier(function: dolfinx.fem.Function, meshes: Meshes, name: str) -> Carrier:
    carrier = meshes.carrier_of(function.function_space.mesh.ufl_domain())
    if carrier is None:
        raise ProblemError(
            f"{name} is a Function on another mesh. Define it on the plate's mesh, or interpolate "
            "it there. A profile in z is Separated(thickness=lambda z: ...)."
        )
    return carrier


def _check_element(function: dolfinx.fem.Function, name: str) -> None:
    """Refuse a Function that is not one real polynomial on each of the plate's cells."""
    element = function.ufl_element()
    if function.x.array.dtype.kind != "f":
        raise ProblemError(f"{name} is a complex Function. Copy its real part into a real one.")
    for part in _simple_elements(element):
        if part.is_quadrature:
            raise ProblemError(
                f"{name} is a Function in a quadrature space, which has no values between its "
                "points. Project it onto a DG space."
            )
        if part.polyset_type != basix.PolysetType.standard:
            raise ProblemError(
                f"{name} is a Function on a macro element, which has kinks inside its cells. "
                "Interpolate it into a Lagrange space; on a uniformly refined mesh that is exact."
            )
        constant = part.embedded_superdegree == 0 and part.map_type == basix.MapType.identity
        if part.cell_type == basix.CellType.quadrilateral and not constant:
            raise ProblemError(
                f"{name} varies within quadrilaterals, which the plate splits into triangles. Use "
                "DG0, or define it on plate.mesh."
            )


def _simple_elements(element: Any) -> list[Any]:
    if not element.sub_elements:
        return [element]
    return [part for sub in element.sub_elements for part in _simple_elements(sub)]


def _updated_copy(function: dolfinx.fem.Function) -> dolfinx.fem.Function:
    """The user's ghost values may be stale, and the user's Function is not ours to change."""
    copy = function.collapse() if len(function.function_space.component()) else function.copy()
    copy.x.scatter_forward()
    return copy
