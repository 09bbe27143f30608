"""A plain dolfinx solve on a mesh of a `Solid` alone, in quadrilaterals or hexahedra.

Each box is meshed apart from the others. Unknowns on faces in perfect contact are then merged.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
from scipy.sparse.csgraph import connected_components
from solids import Weights
from stacks import plain_forms


class Plain:
    """The solution u_h with `parts` cells across each box, graded towards its faces."""

    def __init__(self, case, parts, degree):
        self._case, self._data, d = case, {}, case.d
        self._make_space(parts, degree)
        upper, lower = self._touching(d - 1, case.resistance > 0)
        links = [self._touching(axis, axis < d - 1 or case.resistance == 0) for axis in range(d)]
        size = len(self._x)
        _, merged = connected_components(_ones(*np.hstack(links), (size, size)), directed=False)
        self._merge = _ones(np.arange(size), merged, (size, merged.max() + 1))
        matrix = self._assemble(0, k=case.k, h=case.h)
        if len(upper):
            conductance = np.zeros(case.h.shape)
            conductance[..., -1] = 1 / np.where(case.resistance > 0, case.resistance, np.inf)
            jump = _ones(lower, upper, matrix.shape) - _ones(lower, lower, matrix.shape)
            matrix += jump.T @ self._assemble(0, k=0 * case.k, h=conductance) @ jump
        self.matrix, self.load = self._merge.T @ matrix @ self._merge, self.functional(case.load)
        self._held = self.on(case.kinds == "D")
        self._free, self._means = ~self._held, []
        for body in case.floating:
            mean = self.functional(Weights(body / case.volumes[body].sum(), 0 * case.h))
            inside = self._merge.T @ (1.0 * body[self._boxes]) > 0
            self._free[inside.argmax()] = False
            self._means.append((inside, mean))
        self._factors = scipy.sparse.linalg.splu(
            self.matrix[self._free][:, self._free].tocsc(),
            "MMD_AT_PLUS_A",
            0.0,
            options={"SymmetricMode": True},
        )
        values = np.zeros(len(self.load))
        values[merged] = case.fixed[0] + self._x @ case.fixed[1:]
        self.u, self.potential = self.solve(self.load, values)

    def _make_space(self, parts, degree):
        """In a grid of unit cells, boxes lie one cell apart. Then the nodes move into place."""
        case, d, pitch = self._case, self._case.d, parts + 1
        cells = pitch * np.array(case.solid.shape)
        create = dolfinx.mesh.create_rectangle if d == 2 else dolfinx.mesh.create_box
        kind = dolfinx.mesh.CellType.quadrilateral if d == 2 else dolfinx.mesh.CellType.hexahedron
        whole = create(MPI.COMM_SELF, [np.zeros(d), 1.0 * cells], cells.tolist(), kind)
        every = np.arange(cells.prod(), dtype=np.int32)
        whole.topology.create_connectivity(d, d)
        middles = dolfinx.mesh.compute_midpoints(whole, d, every)[:, :d]
        boxes, within = np.divmod(middles.astype(int), pitch)
        solid = case.solid[tuple(boxes.T)] & (within < parts).all(axis=1)
        self._mesh = dolfinx.mesh.create_submesh(whole, d, every[solid])[0]
        self._degree, self._space = degree, dolfinx.fem.functionspace(self._mesh, ("Q", degree))
        nodes = np.rint(degree * self._space.tabulate_dof_coordinates()[:, :d]).astype(int)
        boxes, self._within = np.divmod(nodes, pitch * degree)
        self._boxes, self._last = tuple(boxes.T), parts * degree
        self._numbers = np.full(degree * cells + degree, -1)
        self._nodes, self._numbers[tuple(nodes.T)] = nodes, np.arange(len(nodes))
        t, x = np.linspace(0, 1, pitch), self._mesh.geometry.x
        # In 2D the contrasts are higher, and so the corners are more singular.
        for _ in range(2 if d == 2 else 1):
            t = t**2 * (3 - 2 * t)
        for axis, edges in enumerate(case.edges):
            places = edges[:-1, None] + np.outer(np.diff(edges), t)
            x[:, axis] = places.ravel()[np.rint(x[:, axis]).astype(int)]
        self._x = self._space.tabulate_dof_coordinates()[:, :d]

    def _touching(self, axis, chosen):
        """The unknowns that face each other across the high ends of the chosen boxes."""
        chosen = np.broadcast_to(chosen, self._case.solid.shape)[self._boxes]
        low = np.flatnonzero(chosen & (self._within[:, axis] == self._last))
        step = self._degree * (np.arange(self._case.d) == axis)
        high = self._numbers[tuple((self._nodes[low] + step).T)]
        return np.array([high, low])[:, high >= 0]

    def _assemble(self, index, **tables):
        compiled, coefficients = plain_forms(self._case.d, self._degree)
        functions, firsts = {}, self._space.dofmap.list[:, 0]
        for name, table in tables.items():
            coefficient = coefficients["kfhg".index(name)]
            if name not in self._data:
                space = dolfinx.fem.functionspace(self._mesh, coefficient.ufl_element())
                self._data[name] = dolfinx.fem.Function(space)
            functions[coefficient] = function = self._data[name]
            cells = function.function_space.dofmap.list[:, 0]
            values = function.x.array.reshape(len(firsts), -1)
            values[cells] = table[self._boxes][firsts].reshape(values.shape)
        spaces = [self._space] * (2 - index)
        form = dolfinx.fem.create_form(compiled[index], spaces, self._mesh, {}, functions, {})
        if index:
            return dolfinx.fem.assemble_vector(form).array.copy()
        return sp.csr_array(dolfinx.fem.assemble_matrix(form).to_scipy(), copy=True)

    def functional(self, weights):
        """The vector of v ↦ ∫ weights v, over the boxes and their faces."""
        return self._merge.T @ self._assemble(1, f=weights.volume, g=weights.faces)

    def on(self, faces):
        """Which unknowns lie on the chosen faces of boxes."""
        ends = (self._within[:, :, None] == [0, self._last]).reshape(len(self._x), -1)
        return self._merge.T @ (1.0 * (ends & faces[self._boxes]).any(axis=1)) > 0

    def solve(self, load, values):
        """The solution with these Dirichlet values and no mean where it floats, and its J."""
        for inside, mean in self._means:
            load = load - load[inside].sum() * mean
        u = values * self._held
        u[self._free] = self._factors.solve((load - self.matrix @ u)[self._free])
        for inside, mean in self._means:
            u[inside] -= mean @ u
        return u, u @ (self.matrix @ u / 2 - load)

    def goal(self, weights, constant, held_faces):
        """A goal's value as `Solid.goal` gives it, and the J of its adjoint solution."""
        functional = self.functional(weights)
        held = np.zeros(len(self.u)) if held_faces is None else 1.0 * self.on(held_faces)
        value = constant + functional @ self.u + held @ (self.matrix @ self.u - self.load)
        return value, self.solve(functional, -held)[1]


def _ones(rows, columns, shape):
    return sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
