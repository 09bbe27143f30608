"""A finite element space on the mesh of the plane: its matrices, and its values at points."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse as sp
from dolfinx.mesh import Mesh

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.forms.elements import Element, jet_form
from pgd_fenicsx.mesh.simplices import (
    FACETS,
    Simplices,
    polynomials,
    quadrature,
    reference_vertices,
)
from pgd_fenicsx.mesh.topology import simplex_mesh
from pgd_fenicsx.parallel import Layout, together
from pgd_fenicsx.tensor.blocks import BlockSum, Matrix


class Space:
    """The functions of an element on a mesh's owned cells.

    Args:
        mesh: The mesh.
        kind: The element.
        cells: The owned cells.
        boundary: Their boundary facets.
        rule: The degree of the quadrature at whose points functions are sampled.
    """

    def __init__(
        self,
        mesh: Mesh,
        kind: Element,
        cells: Simplices,
        boundary: Simplices,
        rule: int,
    ) -> None:
        self.element, self.cells, self.boundary, self.rule = kind, cells, boundary, rule
        self._mesh = mesh
        self._space = dolfinx.fem.functionspace(mesh, kind.ufl)
        self.layout = Layout(mesh.comm, self._space.dofmap.index_map)
        self.dofs = self._space.dofmap.list[: len(cells)]
        self.size = self.dofs.size if kind.flux else self.layout.size
        self._assemblers: dict[int | None, tuple[Any, Any, Any]] = {}

    def matrix(self, rows: slice, columns: slice, coefficient: Array) -> Matrix:
        """This rank's part of ∫ jet(v)[rows]·C jet(u)[columns], C of shape (i, j, points, n)."""
        if not self.element.flux or coefficient.shape[2] > 1:
            return self._assembled(rows, columns, coefficient)
        # On affine cells the form is the reference cell's, with C pulled back.
        with together(self._mesh.comm):
            blocks = _reference_blocks(self.element)[rows, columns]
        test, trial = (self.mappings[part.start > 0] for part in (rows, columns))
        weights = np.einsum("ian,ijn->ajn", test, coefficient[:, :, 0])
        weights = np.einsum("ajn,jbn->nab", weights * np.abs(self.cells.determinant), trial)
        if rows == columns and len(blocks) == 2:
            blocks = np.array([blocks[0, 0], blocks[0, 1] + blocks[1, 0], blocks[1, 1]])
            return BlockSum(np.ascontiguousarray(weights[:, [0, 0, 1], [0, 1, 1]]), blocks)
        blocks = blocks.reshape(-1, *blocks.shape[2:])
        root = self.element.divergence_root if rows.start > 0 and columns.start > 0 else None
        return BlockSum(np.ascontiguousarray(weights).reshape(-1, len(blocks)), blocks, root)

    def _assembled(self, rows: slice, columns: slice, coefficient: Array) -> sp.sparray:
        form, function, matrix = self._assembler(None if coefficient.shape[2] == 1 else self.rule)
        width = self.element.dim + 1
        values = function.x.array.reshape(-1, width, width)
        values[:] = 0
        points = function.function_space.dofmap.list[: len(self.cells)]
        values[points, rows, columns] = coefficient.transpose(3, 2, 0, 1)
        matrix.data[:] = 0
        dolfinx.fem.assemble_matrix(matrix, form)
        if self.element.flux:
            blocks = matrix.data.reshape(-1, self.element.size)[self.dofs]
            diagonal = np.arange(len(blocks) + 1, dtype=np.int32)
            return sp.bsr_array((blocks, diagonal[:-1], diagonal), shape=(self.size,) * 2)
        width = matrix.index_map(1).size_local + matrix.index_map(1).num_ghosts
        parts = (matrix.data.copy(), matrix.indices.copy(), matrix.indptr.astype(np.int32))
        whole = sp.csr_array(parts, shape=(self.size, width))
        return whole if width == self.size else whole[:, : self.size]

    def _assembler(self, rule: int | None) -> tuple[Any, Any, Any]:
        if rule not in self._assemblers:
            with together(self._mesh.comm):
                compiled, coefficient = jet_form(self.element, rule)
            values = dolfinx.fem.functionspace(self._mesh, coefficient.ufl_element())
            function = dolfinx.fem.Function(values, dtype=np.float64)
            form = dolfinx.fem.create_form(
                compiled, [self._space] * 2, self._mesh, {}, {coefficient: function}, {}
            )
            self._assemblers[rule] = form, function, dolfinx.fem.create_matrix(form)
        return self._assemblers[rule]

    def in_cells(self, cells: Array) -> Array:
        """Which unknowns belong to the chosen cells, of this rank or another."""
        return self._marked(self.dofs[cells].ravel())

    def on_facets(self, facets: Array) -> Array:
        """Which unknowns lie on the chosen boundary facets, of this rank or another."""
        return self._marked(
            self.dofs[self.boundary.cells[facets]][self.trace_table[facets].any(axis=1)]
        )

    def _marked(self, dofs: Array) -> Array:
        return self.layout.accumulate(1.0 * np.bincount(dofs, minlength=self.size)) > 0

    def finish_assembly(self) -> None:
        """Free the work space of `matrix`."""
        self._assemblers.clear()

    @property
    def vector(self) -> "CellValues":
        """∇v, or φ."""
        return CellValues(self, slice(0, self.element.dim))

    @property
    def scalar(self) -> "CellValues":
        """v, or −div φ."""
        return CellValues(self, slice(self.element.dim, self.element.dim + 1))

    @cached_property
    def table(self) -> Array:
        return self.element.jets(quadrature(self.element.dim, self.rule)[0])

    @cached_property
    def mappings(self) -> tuple[Array, Array]:
        """What takes the reference jet's vector and scalar parts to those of each cell."""
        cells = self.cells
        if self.element.flux:
            return cells.jacobian / cells.determinant, 1 / cells.determinant[None, None]
        return cells.inverse.swapaxes(0, 1), np.ones((1, 1, len(cells)))

    @cached_property
    def trace_table(self) -> Array:
        """v, or φ·n, of each basis function on each boundary facet: (facets, points, functions)."""
        dim, boundary = self.element.dim, self.boundary
        points, _ = quadrature(dim - 1, self.rule)
        corners = reference_vertices(dim)[FACETS[dim]]
        jets = np.array([self.element.jets(c[0] + points @ (c[1:] - c[0])) for c in corners])
        if not self.element.flux:
            values = jets[:, -1]
            return np.where(np.abs(values) < 1e-12, 0, values)[boundary.facets]
        # The outward normals of the reference cell, each as long as its facet.
        normals = np.array([[-1.0], [1.0]] if dim == 1 else [[1.0, 1.0], [-1.0, 0.0], [0.0, -1.0]])
        values = np.einsum("fa,faqi->fqi", normals, jets[:, :-1])
        scale = np.sign(self.cells.determinant[boundary.cells]) / boundary.size
        values = np.where(np.abs(values) < 1e-11, 0, values)
        return values[boundary.facets] * scale[:, None, None]

    def with_trace(self, coefficients: Array) -> Array:
        """The (cells, unknowns) of a flux whose φ·n on the boundary has these coefficients."""
        points, _ = quadrature(self.boundary.dim, self.rule)
        values = coefficients.T @ polynomials(self.element.degree - 1, points)[: len(coefficients)]
        flux = np.zeros(self.dofs.shape)
        if len(values):
            dofs = np.einsum("fiq,fq->fi", np.linalg.pinv(self.trace_table, 1e-10), values)
            np.add.at(flux, self.boundary.cells, dofs * self.trace_table.any(axis=1))
        return flux

    def trace(self, sign: float = 1.0) -> "PointValues":
        """v, or φ·n, on the boundary, times a sign."""
        dofs, block = self.dofs[self.boundary.cells], self.element.size * self.element.flux
        weights = point_weights(self.boundary, self.rule)
        return PointValues(sign * self.trace_table, dofs, self.size, weights, block)


@cache
def _reference_blocks(kind: Element) -> Array:
    """∫ jet(v)[a] jet(u)[b] on the reference cell, for each a and b."""
    x, first = reference_vertices(kind.dim), np.zeros(1, dtype=int)
    cell, mesh = (
        Simplices(x[None], first, first),
        simplex_mesh(MPI.COMM_SELF, np.arange(len(x))[None], x),
    )
    space, parts = (
        Space(mesh, kind, cell, cell[:0], 0),
        [slice(a, a + 1) for a in range(len(x))],
    )
    one = np.ones((1, 1, 1, 1))
    return np.array([[space._assembled(a, b, one).toarray() for b in parts] for a in parts])


@dataclass(frozen=True)
class CellValues:
    """Part of a space's jet, at the quadrature points of its cells."""

    space: Space
    components: slice

    def _mapping(self) -> Array:
        return self.space.mappings[self.components.start > 0]

    def sample(self, functions: Array, cells: slice = slice(None)) -> Array:
        """The values of (r, size) functions: (components, r, points, cells)."""
        space, mapping = self.space, self._mapping()
        values = space.table[self.components, None] @ functions.take(space.dofs[cells].T, axis=1)
        return _mix(mapping[:, :, cells], values)

    def coefficients(self, functions: Array, degree: int) -> Array:
        """The same in `polynomials` of a degree: (components, r, polynomials, cells)."""
        space, (points, weights) = self.space, quadrature(self.space.element.dim, self.space.rule)
        table = (polynomials(degree, points) * weights) @ space.table[self.components]
        return _mix(self._mapping(), table[:, None] @ functions.take(space.dofs.T, axis=1))

    def diagonal(self, coefficient: Array) -> Array:
        """About the diagonal of `matrix`, for a diagonal C of shape (components, cells)."""
        space, weights = self.space, quadrature(self.space.element.dim, self.space.rule)[1]
        scales = np.einsum("ian,in->na", self._mapping() ** 2, coefficient * space.cells.size)
        local = scales @ (weights @ space.table[self.components] ** 2)
        return np.bincount(space.dofs.ravel(), local.ravel(), space.size).astype(float)

    def transpose(self, values: Array) -> Array:
        """The transpose of `sample`."""
        space, mapping = self.space, self._mapping()
        values = _mix(mapping.swapaxes(0, 1), values)
        local = (space.table[self.components, None].swapaxes(2, 3) @ values).sum(axis=0)
        dofs = space.dofs.T.ravel()
        sums = [np.bincount(dofs, row.ravel(), space.size) for row in local]
        return np.array(sums, dtype=float).reshape(len(local), space.size)

    def matrix(self, trial: "Values", coefficient: Array) -> Matrix:
        assert isinstance(trial, CellValues)
        return self.space.matrix(self.components, trial.components, coefficient)


def _mix(matrices: Array, values: Array) -> Array:
    """Apply an (i, j, cells) matrix to (j, ..., cells) values."""
    mixed = np.empty_like(values)
    for out, row in zip(mixed, matrices, strict=True):
        np.multiply(row[0], values[0], out=out)
        for weight, value in zip(row[1:], values[1:], strict=True):
            out += weight * value
    return mixed


@dataclass(frozen=True, eq=False)
class PointValues:
    """Values at the quadrature points of a few simplices, each with a table of its own.

    It has the methods of `CellValues`, for traces on the sides and for functions of z.

    Attributes:
        table: The values of the basis functions: (simplices, points, functions).
        dofs: Their unknowns: (simplices, functions).
        size: The number of all unknowns.
        weights: The quadrature weights: (points, simplices).
        block: The size of the blocks that `matrix` is stored in; 0 for none.
    """

    table: Array
    dofs: Array
    size: int
    weights: Array
    block: int = 0

    def sample(self, functions: Array, cells: slice = slice(None)) -> Array:
        return (self.table[cells] @ functions.T[self.dofs[cells]]).T[None]

    def transpose(self, values: Array) -> Array:
        local = (self.table.swapaxes(1, 2) @ values[0].T).transpose(2, 0, 1)
        places = self.size * np.arange(len(local))[:, None, None] + self.dofs
        sums = np.bincount(places.ravel(), local.ravel(), len(local) * self.size)
        return sums.astype(float, copy=False).reshape(len(local), self.size)

    def diagonal(self, coefficient: Array) -> Array:
        local = np.einsum("qn,nqi->ni", coefficient[0] * self.weights, self.table**2)
        return np.bincount(self.dofs.ravel(), local.ravel(), self.size).astype(float)

    def matrix(self, trial: "Values", coefficient: Array) -> sp.sparray:
        assert isinstance(trial, PointValues)
        weights = (coefficient[0, 0] * self.weights).T[:, :, None]
        local = self.table.swapaxes(1, 2) @ (weights * trial.table)
        n, i, j = np.nonzero(local)
        places = self.dofs[n, i], trial.dofs[n, j]
        matrix = sp.csr_array((local[n, i, j], places), shape=(self.size, self.size))
        return matrix.tobsr((self.block, self.block)) if self.block else matrix


Values = CellValues | PointValues


def point_weights(on: Simplices, rule: int) -> Array:
    """The weight of each quadrature point: (points, simplices)."""
    return quadrature(on.dim, rule)[1][:, None] * on.size
