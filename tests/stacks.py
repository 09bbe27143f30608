"""Plates of boxes and layers with constant data on each, and their plain dolfinx solutions."""

from dataclasses import dataclass, field
from functools import cache

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
import ufl
from cases import COMM, grid, line
from truth import rules

import pgd_fenicsx as pgd


@dataclass
class Stack:
    """A box cut into boxes, z last, with random data from `seed`.

    `kinds` has a letter D, N or R for the low and the high end of each axis. Dirichlet values
    come from one affine function, so that they are continuous.
    """

    counts: tuple
    kinds: str
    seed: int = 0
    contrast: float = 10.0
    thickness: float = 0.3
    anisotropy: str = "scalar"
    edges: list = field(init=False)

    def __post_init__(self):
        random, self.d = np.random.default_rng(self.seed), len(self.counts)
        d, spans = self.d, [*[1.0, 0.8][: self.d - 1], self.thickness]
        widths = [random.uniform(0.4, 1, n) for n in self.counts]
        self.edges = [
            np.append(0, w.cumsum() / w.sum() * s) for w, s in zip(widths, spans, strict=True)
        ]
        shape = np.eye(d)
        if self.anisotropy != "scalar":
            shape = np.eye(d) * random.uniform(0.3, 3, (*self.counts, 1, d))
        if self.anisotropy == "full":
            turn = np.linalg.qr(random.normal(size=(*self.counts, d, d)))[0]
            shape = turn @ shape @ turn.swapaxes(-1, -2)
        self.k = self.contrast ** random.integers(0, 2, (*self.counts, 1, 1)) * shape
        self.source = random.normal(size=self.counts) * random.integers(0, 2, self.counts)
        self.source /= self.thickness
        # By box and by face of the plate; only the boxes that touch a face use theirs.
        faces, kinds = (*self.counts, 2 * d), np.array(list(self.kinds))
        self.h = 10 ** random.uniform(-1, 1, faces) * (kinds == "R")
        self.ambient = random.normal(size=faces)
        self.flux = random.normal(size=faces) * random.integers(0, 2, faces) * (kinds != "D")
        self.fixed = random.normal(size=d + 1) * random.integers(0, 2, d + 1)
        if set(self.kinds) == {"N"}:
            sizes = np.prod(np.meshgrid(*map(np.diff, self.edges), indexing="ij"), axis=0)
            net = (self.source * sizes).sum()
            for face in range(2 * d):
                axis, end = divmod(face, 2)
                area = sizes.take(-end, axis) / np.diff(self.edges[axis])[-end]
                net += (self.flux[..., face].take(-end, axis) * area).sum()
            self.source -= net / sizes.sum()

    def box_at(self, points):
        return tuple(
            np.searchsorted(edges[1:-1], x) for edges, x in zip(self.edges, points.T, strict=True)
        )

    def problem(self, scale=1.0, offset=0.0, angle=0.0, shuffle=False, comm=COMM):
        """The problem, perhaps in other units of length, at another level, turned or renumbered."""
        d, plane = self.d, self.edges[:-1]
        turn = np.eye(d)
        if d == 3:
            turn[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        mesh = line(plane[0], comm) if d == 2 else grid(*plane, comm=comm, shuffle=shuffle)
        mesh.geometry.x[:, : d - 1] = scale * mesh.geometry.x[:, : d - 1] @ turn[:-1, :-1].T

        def locator(column, face=None):
            def inside(x):
                x = turn[:-1, :-1].T @ x[: d - 1] / scale
                found = [
                    np.searchsorted(e[1:-1], c) == i
                    for e, c, i in zip(plane, x, column, strict=True)
                ]
                if face is not None:
                    found.append(np.isclose(x[face // 2], plane[face // 2][-(face % 2)]))
                return np.all(found, axis=0)

            return inside

        def condition(box, face):
            flux = self.flux[box][face] / scale
            if self.kinds[face] == "R":
                return pgd.Robin(self.h[box][face] / scale, self.ambient[box][face] + offset, flux)
            return pgd.Neumann(flux) if self.kinds[face] == "N" else pgd.Dirichlet(fixed)

        slopes = (turn @ self.fixed[1:] / scale).tolist()
        fixed = self.fixed[0] + offset
        if any(slopes):
            fixed += pgd.Separated(lambda x: ufl.dot(ufl.as_vector(slopes[:-1]), x))
            fixed += pgd.Separated(thickness=lambda z: slopes[-1] * z)
        regions, sides, conductivity, source, boundary = {}, {}, {}, {}, {}
        for box in np.ndindex(self.counts):
            column, layer = box[:-1], str(box[-1])
            regions[str(column)] = locator(column)
            conductivity[pgd.Volume(str(column), layer)] = turn @ self.k[box] @ turn.T
            source[pgd.Volume(str(column), layer)] = self.source[box] / scale**2
            for face in range(2 * d):
                axis, end = divmod(face, 2)
                if box[axis] != end * (self.counts[axis] - 1):
                    continue
                if axis == d - 1:
                    part = (pgd.Top if end else pgd.Bottom)(str(column))
                else:
                    sides[f"{face}{column}"] = locator(column, face)
                    part = pgd.Side(f"{face}{column}", layer)
                boundary[part] = condition(box, face)
        layers = [pgd.Layer(str(i), scale * t) for i, t in enumerate(np.diff(self.edges[-1]))]
        plate = pgd.Plate(mesh, layers, regions=regions, sides=sides)
        return pgd.Diffusion(plate, conductivity, source=source, boundary=boundary)

    def potential(self, solution):
        """J(u_m) = ½ B(u_m, u_m) − L(u_m)."""
        volume, boundary = rules(solution.plate, 8)
        box, q = self.box_at(volume.points), solution.eval_flux(volume.points)
        energy = np.einsum("ni,nij,nj->n", q, np.linalg.inv(self.k)[box], q)
        axis = np.abs(boundary.normals).argmax(axis=1)
        face = (*self.box_at(boundary.points), 2 * axis + (boundary.normals.sum(axis=1) > 0))
        u, h = solution.eval(boundary.points), self.h[face]
        return volume(energy / 2 - self.source[box] * solution.eval(volume.points)) + boundary(
            h * u**2 / 2 - (self.flux[face] + h * self.ambient[face]) * u
        )

    def plain(self, parts, degree, graded=True):
        """J(u_h) and ∫ u_h, on quadrilaterals or hexahedra with `parts` cells across each box."""
        d, t = self.d, np.linspace(0, 1, parts + 1)
        t = t**2 * (3 - 2 * t) if graded else t
        nodes = [np.append(0, e[:-1, None] + np.outer(np.diff(e), t[1:])) for e in self.edges]
        cells = [len(n) - 1 for n in nodes]
        create = dolfinx.mesh.create_rectangle if d == 2 else dolfinx.mesh.create_box
        kind = dolfinx.mesh.CellType.quadrilateral if d == 2 else dolfinx.mesh.CellType.hexahedron
        mesh = create(MPI.COMM_SELF, [np.zeros(d), np.array(cells, dtype=float)], cells, kind)
        for axis in range(d):
            mesh.geometry.x[:, axis] = nodes[axis][np.rint(mesh.geometry.x[:, axis]).astype(int)]
        space = dolfinx.fem.functionspace(mesh, ("Q", degree))
        compiled, coefficients = plain_forms(d, degree)
        tables = (self.k, self.source, self.h, self.flux + self.h * self.ambient)
        functions = {}
        for coefficient, table in zip(coefficients, tables, strict=True):
            values = dolfinx.fem.Function(
                dolfinx.fem.functionspace(mesh, coefficient.ufl_element())
            )
            middles = values.function_space.tabulate_dof_coordinates()[:, :d]
            values.x.array[:] = table[self.box_at(middles)].ravel()
            functions[coefficient] = values

        def bound(form, rank):
            own = {key: functions[key] for key in form.ufl_form.coefficients()}
            return dolfinx.fem.create_form(form, [space] * rank, mesh, {}, own, {})

        a, load, mass = map(bound, compiled, (2, 1, 1))
        matrix = sp.csr_array(dolfinx.fem.assemble_matrix(a).to_scipy())
        load, mass = (dolfinx.fem.assemble_vector(form).array for form in (load, mass))
        x = space.tabulate_dof_coordinates()[:, :d]
        held = np.zeros(len(x), dtype=bool)
        for face in np.flatnonzero(np.array(list(self.kinds)) == "D"):
            edges = self.edges[face // 2]
            held |= np.abs(x[:, face // 2] - edges[-(face % 2)]) < 1e-9 * edges[-1]
        floating = set(self.kinds) == {"N"}
        held[0] |= floating
        u = np.where(held, self.fixed[0] + x @ self.fixed[1:], 0)
        factors = scipy.sparse.linalg.splu(
            matrix[~held][:, ~held].tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
        )
        u[~held] = factors.solve((load - matrix @ u)[~held])
        return u @ (matrix @ u / 2 - load), 0.0 if floating else mass @ u


@cache
def plain_forms(d, degree):
    cell = "quadrilateral" if d == 2 else "hexahedron"
    domain = ufl.Mesh(basix.ufl.element("Q", cell, 1, shape=(d,)))
    space = ufl.FunctionSpace(domain, basix.ufl.element("Q", cell, degree))
    u, v, n = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetNormal(domain)
    k, f, h, g = coefficients = [
        ufl.Coefficient(ufl.FunctionSpace(domain, basix.ufl.element("DG", cell, 0, shape=shape)))
        for shape in ((d, d), None, (2 * d,), (2 * d,))
    ]
    face = ufl.as_vector([ufl.max_value(s * n[i], 0) for i in range(d) for s in (-1, 1)])
    dx, ds = (measure(degree=2 * degree) for measure in (ufl.dx, ufl.ds))
    forms = (
        ufl.dot(k * ufl.grad(u), ufl.grad(v)) * dx + ufl.dot(h, face) * u * v * ds,
        f * v * dx + ufl.dot(g, face) * v * ds,
        v * dx,
    )
    options = {"scalar_type": np.float64}, {"timeout": 300}
    return [dolfinx.fem.compile_form(MPI.COMM_SELF, form, *options) for form in forms], coefficients
