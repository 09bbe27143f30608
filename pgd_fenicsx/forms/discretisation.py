"""The spaces and operators of a medium on one pair of meshes."""

from functools import cached_property

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.materials import sample_blocks
from pgd_fenicsx.data.problem import Kind, Medium
from pgd_fenicsx.data.projection import Projector
from pgd_fenicsx.data.standins import EXTRA_DEGREE
from pgd_fenicsx.forms.elements import element
from pgd_fenicsx.forms.joints import flux_joints, pinned_joints
from pgd_fenicsx.forms.operators import energy_terms, flux_channels, gradient_channels
from pgd_fenicsx.forms.spaces import Space
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.options import Options
from pgd_fenicsx.tensor.expansion import SearchSpace, Seed
from pgd_fenicsx.tensor.family import Conforming, Family
from pgd_fenicsx.tensor.hybrid import Hybrid
from pgd_fenicsx.tensor.operator import Operator


def degrees(options: Options) -> tuple[int, int]:
    """The degrees of the temperature and of the flux."""
    return options.degree, options.flux_degree or options.degree + 1


class Discretisation:
    """u is a sum of products r(x) s(z), and q of (φ(x) ψ′(z), −div φ(x) ψ(z)).

    The operators are assembled when first used. Leaving a `with` block frees their factorisations.
    """

    def __init__(self, meshes: Meshes, medium: Medium, options: Options) -> None:
        self.meshes, self.medium, self.comm = meshes, medium, meshes.comm
        self.degree, self.flux_degree = degrees(options)
        self._prefix = options.petsc_prefix
        # Whether refinement may follow, and stretch the cells.
        self.stretching = (
            meshes.dim == 3 and options.algorithm == "tuned" and options.max_refinements > 0
        )
        self.varying = not all(data.cellwise_constant for data in medium.coefficients.values())
        self.rule = 2 * max(self.degree, self.flux_degree) + EXTRA_DEGREE * self.varying
        self.projector = Projector(meshes)
        self.blocks = [
            block
            for zone, data in medium.coefficients.items()
            for block in sample_blocks(self.projector, data, zone, self.rule)
        ]
        n, line = meshes.dim - 1, meshes.thickness_mesh()
        plane = (meshes.cells, meshes.boundary, self.rule, meshes.cells.cells)
        order = np.argsort(line.topology.original_cell_index)
        thickness = (meshes.thickness_cells, meshes.ends, self.rule, order)
        self.r = Space(meshes.omega, element(n, self.degree), *plane)
        self.phi = Space(meshes.omega, element(n, self.flux_degree, flux=True), *plane)
        self.s = Space(line, element(1, self.degree), *thickness)
        self.psi = Space(line, element(1, self.flux_degree), *thickness)
        self.gradient_channels = gradient_channels(self.r, self.s)
        self.flux_channels = flux_channels(self.phi, self.psi)
        self._open: list[SearchSpace] = []

    def __enter__(self) -> "Discretisation":
        return self

    def __exit__(self, *exception: object) -> None:
        for space in self._open:
            space.close()

    def facets(self, kind: Kind) -> Array:
        """Which boundary facets of ω have a condition of this kind."""
        return self.medium.sides[self.meshes.boundary.labels] == kind

    @property
    def cell_pieces(self) -> Array:
        return self.meshes.regions.piece[self.meshes.cell_labels]

    @cached_property
    def primal(self) -> SearchSpace:
        """Where temperature modes lie: they vanish on the Dirichlet boundary."""
        terms = energy_terms(self.meshes, self.gradient_channels, self.blocks, inverse=False)
        operator = Operator(self.comm, [term for term, _ in terms], height(self.s))
        self.r.finish_assembly()
        free = ~_boundary_dofs(self.r, self.facets(Kind.DIRICHLET))
        family = Family(
            operator,
            Conforming(operator, self.r.layout, free, self._prefix),
            ~_boundary_dofs(self.s, self.medium.faces == Kind.DIRICHLET),
        )
        # A floating piece's constant is held at zero at the bottom, which removes the kernel.
        seeds = [
            Seed(1.0 * (free & _touched(self.r, self.cell_pieces == piece)), height(self.s) > 0)
            for piece in np.flatnonzero(self.medium.floating_pieces(self.meshes))
        ]
        self._open.append(SearchSpace(operator, [family], seeds))
        return self._open[-1]

    @cached_property
    def complementary(self) -> SearchSpace:
        """Where flux modes lie: all the fluxes that are in equilibrium with no load.

        The article's have ψ = 0 on Neumann faces. Two layouts need more. Between two Neumann faces,
        divergence-free φ with ψ free on top carry net flow along the plate. With no Neumann face,
        (0, 1) on each piece whose sides are all Neumann carries net flow across it.
        """
        terms, blind = zip(
            *energy_terms(self.meshes, self.flux_channels, self.blocks, inverse=True), strict=True
        )
        operator = Operator(self.comm, terms, height(self.psi))
        self.phi.finish_assembly()
        joints = flux_joints(self.meshes, self.phi, self.facets(Kind.NEUMANN))
        space = Hybrid(
            operator, joints, *self.phi.element.split_basis, np.array(blind), self._prefix
        )
        neumann, closed = self.medium.faces == Kind.NEUMANN, self.medium.closed_pieces(self.meshes)
        families = [Family(operator, space, ~_boundary_dofs(self.psi, neumann))]
        seeds = []
        solenoidal = space.constrained(pinned_joints(self.meshes, joints, closed))
        self.solenoidal = Family(operator, solenoidal, height(self.psi) > 0)
        if neumann.all():
            families.append(self.solenoidal)
        elif not neumann.any():
            pieces = np.flatnonzero(closed)
            seeds = [Seed(self.with_divergence(self.cell_pieces[None] == p), None) for p in pieces]
        self._open += [
            SearchSpace(operator, [self.solenoidal]),
            SearchSpace(operator, families, seeds),
        ]
        return self._open[-1]

    def with_divergence(self, coefficients: Array) -> Array:
        """A φ, not joined between cells, whose divergence has these (polynomials, cells) values."""
        inverse = self.phi.element.divergence_inverse[:, : len(coefficients)]
        return ((coefficients * self.meshes.cells.determinant).T @ inverse.T).ravel()


def height(space: Space) -> Array:
    """Where each unknown of a thickness space lies, from exactly 0 to exactly 1."""
    z = np.empty(space.size)
    z[space.dofs.T] = space.cells.points(space.element.nodes)[:, :, 0]
    return (z - z.min()) / (z.max() - z.min())


def _touched(space: Space, cells: Array) -> Array:
    marks = np.bincount(space.dofs[cells].ravel(), minlength=space.size)
    return space.layout.accumulate(1.0 * marks) > 0


def _boundary_dofs(space: Space, facets: Array) -> Array:
    """Which unknowns lie on the chosen boundary facets."""
    dofs = space.dofs[space.boundary.cells[facets]][space.trace_table[facets].any(axis=1)]
    return space.layout.accumulate(1.0 * np.bincount(dofs, minlength=space.size)) > 0


def count_dofs(meshes: Meshes, options: Options) -> int:
    """About how many unknowns one temperature mode and one flux mode have together.

    One in the thickness counts 200 times: the update's matrix holds rank² numbers for each.
    """
    (p, k), (in_plane, thickness) = degrees(options), meshes.counts
    per_cell = p + k if meshes.dim == 2 else p**2 / 2 + k * (k + 0.5)
    return int(per_cell * in_plane + 200 * (p + k) * thickness)
