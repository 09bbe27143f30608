"""A finite element space on one of the two meshes: its matrices, and its values at points."""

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
from pgd_fenicsx.mesh.simplices import FACETS, Simplices, quadrature, reference_vertices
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
        order: dolfinx's index of each of `cells`.
    """

    def __init__(
        self,
        mesh: Mesh,
        kind: Element,
        cells: Simplices,
        boundary: Simplices,
        rule: int,
        order: Array,
    ) -> None:
        self.element, self.cells, self.boundary, self.rule = kind, cells, boundary, rule
        self._mesh, self._order = mesh, order
        self._space = dolfinx.fem.functionspace(mesh, kind.ufl)
        self.layout = Layout(mesh.comm, self._space.dofmap.index_map)
        self.dofs = self._space.dofmap.list[order]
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
        points = function.function_space.dofmap.list[self._order]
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

    def trace(self, sign: Array | float = 1.0) -> "TraceValues":
        """v, or φ·n, on the boundary, times a sign for each facet."""
        count, points, _ = self.trace_table.shape
        table = (self.trace_table.T * sign).T
        rows = np.arange(points) * count + np.arange(count)[:, None]
        rows, columns = np.broadcast_arrays(rows[:, :, None], self.dofs[self.boundary.cells, None])
        kept = table != 0
        entries = (table[kept], (rows[kept], columns[kept]))
        matrix = sp.csr_array(entries, shape=(points * count, self.size))
        return TraceValues(self, matrix)


@cache
def _reference_blocks(kind: Element) -> Array:
    """∫ jet(v)[a] jet(u)[b] on the reference cell, for each a and b."""
    x, first = reference_vertices(kind.dim), np.zeros(1, dtype=int)
    cell, mesh = (
        Simplices(x[None], first, first),
        simplex_mesh(MPI.COMM_SELF, np.arange(len(x))[None], x),
    )
    space, parts = (
        Space(mesh, kind, cell, cell[:0], 0, first),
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
class TraceValues:
    """A space's trace at the quadrature points of the boundary; as `CellValues`."""

    space: Space
    evaluation: sp.csr_array

    def sample(self, functions: Array, cells: slice = slice(None)) -> Array:
        count, points, _ = self.space.trace_table.shape
        values = np.array([self.evaluation @ function for function in functions])
        return values.reshape(1, len(functions), points, count)[..., cells]

    def transpose(self, values: Array) -> Array:
        return values.reshape(values.shape[1], self.evaluation.shape[0]) @ self.evaluation

    def matrix(self, trial: "Values", coefficient: Array) -> sp.sparray:
        space = self.space
        weights = coefficient[0, 0] * point_weights(space.boundary, space.rule)
        matrix = sp.csr_array(self.evaluation.T @ (self.evaluation * weights.reshape(-1, 1)))
        return matrix.tobsr((space.element.size,) * 2) if space.element.flux else matrix


Values = CellValues | TraceValues


def point_weights(on: Simplices, rule: int) -> Array:
    """The weight of each quadrature point: (points, simplices)."""
    return quadrature(on.dim, rule)[1][:, None] * on.size
