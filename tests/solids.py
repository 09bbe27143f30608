"""Random solids made of boxes, with voids, contacts and any condition on each exposed face."""

from dataclasses import dataclass, field
from itertools import product

import numpy as np
import scipy.ndimage
import ufl
from cases import COMM, grid, line
from draws import pick
from truth import all_cells, product_rule, simplex_rule

import pgd_fenicsx as pgd


@dataclass
class Weights:
    """Constants on each box and on each of its faces, which come low then high along each axis."""

    volume: np.ndarray
    faces: np.ndarray


@dataclass
class Solid:
    """Some of the boxes of a grid, z last, with constant data on each.

    Dirichlet values come from one affine function, so that they are continuous.

    Attributes:
        kinds: A letter D, N or R for each exposed face of each box, and "" for the others.
        flux: The heat that enters each exposed face, and each top that touches another box.
        resistance: The contact resistance on the top of each box.
    """

    edges: list
    solid: np.ndarray
    k: np.ndarray
    source: np.ndarray
    kinds: np.ndarray
    h: np.ndarray
    ambient: np.ndarray
    flux: np.ndarray
    resistance: np.ndarray
    fixed: np.ndarray
    d: int = field(init=False)

    def __post_init__(self):
        self.d = self.solid.ndim
        widths = np.meshgrid(*map(np.diff, self.edges), indexing="ij")
        self.volumes = np.prod(widths, axis=0) * self.solid
        self.areas = self.volumes[..., None] / np.stack(widths, axis=-1).repeat(2, axis=-1)
        self.covered = self.solid & (self.kinds[..., -1] == "")
        bodies, count = scipy.ndimage.label(self.solid)
        held = np.isin(self.kinds, ["D", "R"]).any(axis=-1)
        self.floating = [bodies == i + 1 for i in range(count) if not held[bodies == i + 1].any()]
        for body in self.floating:
            heat = self.source * self.volumes + (self.flux * self.areas).sum(axis=-1)
            self.source[body] -= heat[body].sum() / self.volumes[body].sum()

    @property
    def boxes(self):
        return [tuple(box) for box in np.argwhere(self.solid).tolist()]

    @property
    def load(self):
        return Weights(self.source, self.flux + self.h * self.ambient)

    def _on_rim(self, box, face):
        return box[face // 2] == face % 2 * (self.solid.shape[face // 2] - 1)

    def part(self, box, face=None):
        """The part that is a box or one of its faces; None for a wall, which has no name."""
        column, layer = str(box[:-1]), str(box[-1])
        if face is None:
            return pgd.Volume(column, layer)
        if face // 2 < self.d - 1:
            return pgd.Side(f"{face}{column}", layer) if self._on_rim(box, face) else None
        if self.kinds[box][face]:
            return (pgd.Top if face % 2 else pgd.Bottom)(column, layer)
        return pgd.Interface(layer, str(box[-1] + 1), column)

    def plate(self, comm=COMM):
        plane, regions, sides = self.edges[:-1], {}, {}

        def locator(column, face=None):
            def inside(x):
                found = [np.searchsorted(e[1:-1], x[i]) == column[i] for i, e in enumerate(plane)]
                if face is not None:
                    found.append(np.isclose(x[face // 2], plane[face // 2][-(face % 2)]))
                return np.all(found, axis=0)

            return inside

        for column in np.ndindex(self.solid.shape[:-1]):
            regions[str(column)] = locator(column)
            for face in range(2 * self.d - 2):
                if self._on_rim(column, face):
                    sides[f"{face}{column}"] = locator(column, face)
        layers = []
        for i, thickness in enumerate(np.diff(self.edges[-1])):
            footprint = [str(box[:-1]) for box in self.boxes if box[-1] == i]
            full = len(footprint) == len(regions)
            layers.append(pgd.Layer(str(i), thickness, footprint=None if full else footprint))
        mesh = line(plane[0], comm) if self.d == 2 else grid(*plane, comm=comm, shuffle=True)
        return pgd.Plate(mesh, layers, regions=regions, sides=sides)

    def problem(self, comm=COMM):
        """Loads that are positive on a named part are given as a Total."""
        slopes, fixed = self.fixed[1:].tolist(), self.fixed[0]
        if any(slopes):
            fixed += pgd.Separated(lambda x: ufl.dot(ufl.as_vector(slopes[:-1]), x))
            fixed += pgd.Separated(thickness=lambda z: slopes[-1] * z)

        def load(density, size):
            return pgd.Total(density * size) if density > 0 and size else density

        def condition(entry, area):
            flux = load(self.flux[entry], area)
            if self.kinds[entry] == "R":
                return pgd.Robin(self.h[entry], self.ambient[entry], flux)
            if self.kinds[entry] == "D":
                return pgd.Dirichlet(fixed)
            return pgd.Robin(0, 7, flux) if self.ambient[entry] > 1 else pgd.Neumann(flux)

        conductivity, source, contact, walls, named = {}, {}, {}, {}, {}
        for box in self.boxes:
            conductivity[self.part(box)] = self.k[box]
            source[self.part(box)] = load(self.source[box], self.volumes[box])
            if self.covered[box]:
                interface = self.part(box, 2 * self.d - 1)
                contact[interface] = self.resistance[box]
                if not self.resistance[box]:
                    source[interface] = load(self.flux[box][-1], self.areas[box][-1])
            for face in np.flatnonzero(self.kinds[box] != "").tolist():
                if part := self.part(box, face):
                    named[part] = condition((*box, face), self.areas[box][face])
                else:
                    walls[pgd.Side(layer=str(box[-1]))] = condition((*box, face), None)
        return pgd.Diffusion(
            self.plate(comm), conductivity, source=source, boundary=walls | named, contact=contact
        )

    def potential(self, solution, degree):
        """J(u_m) = ½ B(u_m, u_m) − L(u_m), from point values of a solution of that degree."""
        z, load, top = solution.plate.z, self.load, 2 * self.d - 1
        meshes = all_cells(solution.plate.mesh), np.stack([z[:-1], z[1:]], axis=1)[:, :, None]
        inside, on_faces = [], {"below": [], "above": []}
        for box in self.boxes:
            inside.append((box, *self._rule(meshes, box, None, 2 * degree)))
            for face in range(2 * self.d):
                if self.kinds[box][face] or face == top:
                    rule = self._rule(meshes, box, face, 2 * degree)
                    on_faces["below" if face == top else "above"].append(((*box, face), *rule))
        boxes, x, weights = _joined(inside)
        q = solution.eval_flux(x)
        energy = np.einsum("ni,nij,nj->n", q, np.linalg.inv(self.k)[boxes], q)
        total = weights @ (energy / 2 - load.volume[boxes] * solution.eval(x))
        for side, rules in on_faces.items():
            faces, x, weights = _joined(rules)
            u = solution.eval(x, side=side)
            total += weights @ (self.h[faces] * u**2 / 2 - load.faces[faces] * u)
            contact = (self.resistance[faces[:-1]] > 0) & (faces[-1] == top)
            jump = solution.eval(x[contact], side="above") - u[contact]
            total += weights[contact] @ (jump**2 / self.resistance[faces[:-1]][contact]) / 2
        return total

    def _rule(self, meshes, box, face, degree):
        """A quadrature rule on a box or on a face of it, that follows the cells of two meshes."""
        corners = np.array([e[i : i + 2] for e, i in zip(self.edges, box, strict=True)]).T
        factors = []
        for cells, axes in zip(meshes, (list(range(self.d - 1)), [self.d - 1]), strict=True):
            (low, high), middles = corners[:, axes], cells.mean(axis=1)
            cells = cells[((low < middles) & (middles < high)).all(axis=1)]
            if face is not None and face // 2 in axes:
                along = cells[:, :, axes.index(face // 2)]
                on = np.abs(along - corners[face % 2, face // 2]) < 1e-13
                on &= on.sum(axis=1, keepdims=True) == len(axes)
                cells = cells[on].reshape(-1, len(axes), len(axes))
            factors += simplex_rule(cells, degree)
        return product_rule(*factors)

    def goal(self, random):
        """Some goal, and the weights and the constant that give it from u.

        The flow through a Dirichlet part has none of these, so its faces are returned instead.
        """
        box, top = pick(random, *self.boxes), 2 * self.d - 1
        volume, faces = np.zeros(self.solid.shape), np.zeros(self.kinds.shape)
        weights, chosen = Weights(volume, faces), np.zeros(faces.shape, dtype=bool)
        layer = str(box[-1])
        parts = {self.part(box, f): (*box, f) for f in np.flatnonzero(self.kinds[box] != "")}
        parts.pop(None, None)
        parts[pgd.Side(layer=layer)] = (..., box[-1], slice(0, top - 1))
        parts[pgd.Top()] = (..., top)
        part = pick(random, *parts)
        chosen[parts[part]] = self.kinds[parts[part]] != ""
        choice = pick(random, "volume", "gradient", "face", "flow", "interface")
        if choice == "interface" and self.covered[box] and not self.resistance[box]:
            faces[box][top] = 1
            return pgd.Integral(self.part(box, top)), weights, 0.0, None
        if choice == "gradient":
            direction = random.normal(size=self.d)
            faces[box] = np.outer(direction, [-1, 1]).ravel() / self.volumes[box]
            return pgd.MeanGradient(self.part(box), direction), weights, 0.0, None
        if choice == "face":
            faces[chosen] = 1 / self.areas[chosen].sum()
            return pgd.Mean(part), weights, 0.0, None
        if choice == "volume":
            volume[box] = 1 / self.volumes[box]
            return pgd.Mean(self.part(box)), weights, 0.0, None
        faces[chosen] = -self.h[chosen]
        constant = (self.load.faces * self.areas)[chosen].sum()
        return pgd.BoundaryFlux(part), weights, constant, chosen & (self.kinds == "D")


def _joined(rules):
    """The index of a table's entry for each point of several rules, the points and the weights."""
    entries, points, weights = zip(*rules, strict=True)
    indices = np.repeat(entries, list(map(len, weights)), axis=0)
    return tuple(indices.T), np.concatenate(points), np.concatenate(weights)


def random_shape(random, d):
    """Which boxes are solid. No layer is empty, or has two boxes that share only an edge."""
    if random.random() < 0.1:
        solid = np.ones((3,) * d, dtype=bool)
        solid[(1,) * d] = False  # a closed cavity
        return solid
    counts = random.integers(1, 5, 2) if d == 2 else random.integers(1, [4, 3, 4])
    solid = random.random(counts) < pick(random, 0.5, 0.7, 0.7, 1)
    for layer in np.moveaxis(solid, -1, 0):
        layer[tuple(random.integers(layer.shape))] = True
        for _, (i, j) in product(range(3), np.ndindex(*counts[:2] - 1) if d == 3 else ()):
            (a, b), (c, e) = square = layer[i : i + 2, j : j + 2]
            square |= a == e != b == c
    return solid


def random_solid(random, solid=None, *, letters=None):
    """Random data on a shape, which is random too unless given. Kinds are drawn from `letters`."""
    solid = random_shape(random, pick(random, 2, 3)) if solid is None else np.array(solid) > 0
    d, counts, faces = solid.ndim, solid.shape, (*solid.shape, 2 * solid.ndim)
    thickness = pick(random, 1.0, 0.3, 0.05)
    widths = [random.uniform(0.4, 1, n) for n in counts]
    spans = [*[1.0, 0.8][: d - 1], thickness]
    edges = [np.append(0, w.cumsum() / w.sum() * s) for w, s in zip(widths, spans, strict=True)]
    k = np.eye(d) * pick(random, 1, random.uniform(0.5, 2, (*counts, 1, d)))
    if random.random() < 0.3:
        turn = np.linalg.qr(random.normal(size=(*counts, d, d)))[0]
        k = turn @ k @ turn.swapaxes(-1, -2)
    # Higher contrasts make corners so singular that a draw would take minutes.
    contrast = pick(random, 1.0, 3.0, 10.0) if d == 2 else pick(random, 1.0, 3.0)
    k = k * contrast ** random.integers(0, 2, (*counts, 1, 1))

    def beyond(outside):
        padded, inner = np.pad(solid, 1, constant_values=outside), (slice(1, -1),) * d
        return np.stack([np.roll(padded, s, a)[inner] for a in range(d) for s in (1, -1)], axis=-1)

    def sparse(shape):
        return random.normal(size=shape) * random.integers(0, 2, shape)

    exposed, walls = solid[..., None] & ~beyond(False), ~beyond(True)
    walls[..., -2:] = False
    letters = letters or pick(random, "DNR", "DNR", "NR", "DNNNNN", "RNNNNN", "DRNNNNNNNNNN", "N")
    kinds, h = random.choice(list(letters), faces), 10 ** random.uniform(-1, 1.5, faces)
    ambient, flux = random.normal(size=faces), sparse(faces)
    for table in (kinds, h, ambient, flux):  # the walls of a layer share one condition
        table[...] = np.where(walls, table[(0,) * (d - 1)][:, :1], table)
    kinds[~exposed] = ""
    covered = solid & ~exposed[..., -1]
    contacts = covered & (random.random(counts) < pick(random, 0, 0.5, 1))
    heated = exposed & (kinds != "D")
    heated[..., -1] |= covered & ~contacts
    return Solid(
        edges,
        solid,
        k,
        source=sparse(counts) * solid / thickness,
        kinds=kinds,
        h=h * (kinds == "R"),
        ambient=ambient,
        flux=flux * heated,
        resistance=contacts * thickness * 10 ** random.uniform(-3, 1, counts),
        fixed=sparse(d + 1),
    )
