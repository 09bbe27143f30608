"""The operators of a full plate, and the tensor-product spaces in which its modes are sought."""

from functools import cached_property

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.problem import Kind, Medium
from pgd_fenicsx.forms.constraints import flux_constraints, pinned_constraints
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.operators import energy_terms, flux_channels, gradient_channels
from pgd_fenicsx.forms.thickness import ThicknessSpace
from pgd_fenicsx.mesh.meshes import Meshes, Zone
from pgd_fenicsx.tensor.expansion import SearchSpace, Seed
from pgd_fenicsx.tensor.family import Conforming, Family
from pgd_fenicsx.tensor.hybrid import Hybrid
from pgd_fenicsx.tensor.operator import Operator


def obstacle_to_modes(meshes: Meshes, medium: Medium) -> str | None:
    """Why single products cannot meet this plate's conditions; None if they can."""
    faces, sides = medium.kinds[Zone.FACES], medium.kinds[Zone.SIDES]
    for found, obstacle in (
        (~meshes.regions.solid, "a layer has a footprint"),
        (medium.kinds[Zone.INTERFACES] != Kind.NEUMANN, "there is a contact resistance"),
        (faces != faces[:1], "the kind of condition changes within a face"),
        (sides != sides[:, :1], "the kind of condition changes along the thickness of a side"),
    ):
        if found.any():
            return obstacle
    return None


class ModeSpaces:
    """Where the modes of one discretisation lie. Each is admissible for a zero load.

    Attributes:
        s: The temperature's functions of z, which are continuous.
        psi: The flux's, likewise.
        faces: The kinds of condition on the bottom and on the top.
        closed_pieces: Which pieces of ω have Neumann conditions on all their sides.
    """

    def __init__(self, d: Discretisation, prefix: str) -> None:
        self.d, self._prefix, meshes = d, prefix, d.meshes
        self.s = ThicknessSpace(meshes, d.degree, d.rule, breaks=False)
        self.psi = ThicknessSpace(meshes, d.flux_degree, d.rule, breaks=False)
        self.gradient_channels = gradient_channels(d.r, self.s)
        self.flux_channels = flux_channels(d.phi, self.psi)
        self.faces = d.medium.kinds[Zone.FACES][0, [0, -1]]
        self._sides = d.medium.kinds[Zone.SIDES][:, 0]
        open_sides = meshes.sides.piece[self._sides != Kind.NEUMANN]
        self.closed_pieces = np.bincount(open_sides, minlength=meshes.piece_count) == 0
        self.cell_pieces = meshes.regions.piece[meshes.cell_labels]

    def facets(self, kind: Kind) -> Array:
        """Which boundary facets of ω have a condition of this kind."""
        return self._sides[self.d.meshes.boundary.labels] == kind

    def _free(self, space: ThicknessSpace, held: Kind) -> Array:
        free = np.ones(space.size, dtype=bool)
        free[[0, -1]] = self.faces != held
        return free

    @cached_property
    def primal(self) -> SearchSpace:
        """Where temperature modes lie: they vanish on the Dirichlet boundary."""
        d = self.d
        terms = energy_terms(d.meshes, self.gradient_channels, d.blocks, inverse=False)
        operator = Operator(d.comm, list(terms), self.s.height)
        d.r.finish_assembly()
        free = ~d.r.on_facets(self.facets(Kind.DIRICHLET))
        in_plane = Conforming(operator, d.r.layout, free, self._prefix)
        family = Family(operator, in_plane, self._free(self.s, Kind.DIRICHLET))
        d.cleanup.callback(family.solvers.close)
        # A floating piece's constant is held at zero at the bottom, which removes the kernel.
        seeds = [
            Seed(1.0 * (free & d.r.in_cells(self.cell_pieces == piece)), self.s.height > 0)
            for piece in np.flatnonzero(d.medium.floating_bodies(d.meshes))
        ]
        return SearchSpace(operator, [family], seeds)

    @cached_property
    def _hybrid(self) -> Hybrid:
        d = self.d
        terms = list(energy_terms(d.meshes, self.flux_channels, d.blocks, inverse=True))
        d.phi.finish_assembly()
        constraints = flux_constraints(d.meshes, d.phi, self.facets(Kind.NEUMANN))
        operator = Operator(d.comm, terms, self.psi.height)
        return Hybrid(operator, constraints, *d.phi.element.split_basis, self._prefix)

    @cached_property
    def solenoidal(self) -> Family:
        """The flux modes with div φ = 0, whose ψ is free on top."""
        space = self._hybrid
        pins = pinned_constraints(self.d.meshes, space.constraints, self.closed_pieces)
        family = Family(space.operator, space.constrained(pins), self.psi.height > 0)
        self.d.cleanup.callback(family.solvers.close)
        return family

    @cached_property
    def complementary(self) -> SearchSpace:
        """Where flux modes lie: all the fluxes that are in equilibrium with no load.

        The article's have ψ = 0 on Neumann faces. Two layouts need more. Between two Neumann faces,
        divergence-free φ with ψ free on top carry net flow along the plate. With no Neumann face,
        (0, 1) on each piece whose sides are all Neumann carries net flow across it.
        """
        operator, neumann = self._hybrid.operator, self.faces == Kind.NEUMANN
        families = [Family(operator, self._hybrid, self._free(self.psi, Kind.NEUMANN))]
        self.d.cleanup.callback(families[0].solvers.close)
        if neumann.all():
            families.append(self.solenoidal)
        pieces = () if neumann.any() else np.flatnonzero(self.closed_pieces)
        seeds = [Seed(self.d.with_divergence(self.cell_pieces[None] == p), None) for p in pieces]
        return SearchSpace(operator, families, seeds)
