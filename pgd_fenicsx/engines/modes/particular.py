"""A flux q₀ in exact equilibrium with the projected loads."""

from dataclasses import dataclass

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.materials import mean_size
from pgd_fenicsx.data.problem import Kind
from pgd_fenicsx.engines.modes.spaces import ModeSpaces
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.sweep import Products
from pgd_fenicsx.forms.thickness import ThicknessSpace
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.mesh.simplices import polynomial_count
from pgd_fenicsx.parallel import largest, total
from pgd_fenicsx.tensor.expansion import Seed
from pgd_fenicsx.tensor.family import EXACT
from pgd_fenicsx.tensor.hybrid import HybridSolver
from pgd_fenicsx.tensor.lowrank import LowRank


@dataclass(frozen=True)
class ParticularFlux:
    """q₀ = (Σ φ ψ′ over `along`, −Σ div φ ψ over `across`).

    Attributes:
        seeds: In-plane fluxes that let the modes share the net flow out anew between the layers.
    """

    along: LowRank
    across: LowRank
    seeds: tuple[Seed, ...]


def particular_flux(spaces: ModeSpaces, heat: dict[Zone, Products]) -> ParticularFlux:
    """Carry what enters by the sides into the plane, and everything across to an open face.

    Between two Neumann faces, each column's net heat flows along the plate instead. Functions of
    x are (polynomials, cells) arrays here.
    """
    d, neumann = spaces.d, spaces.faces == Kind.NEUMANN
    degree, primitive = d.flux_degree - 1, d.psi.primitive
    nothing = np.zeros((polynomial_count(d.meshes.dim - 1, degree), len(d.meshes.cells)))
    sources = [(x.up_to(degree), primitive(z.up_to(degree))) for x, z in heat[Zone.VOLUME]]
    inflow = [
        sum((x.up_to(degree) * z.coefficients[0, face] for x, z in heat[Zone.FACES]), nothing)
        for face in (0, -1)
    ]
    above = np.arange(d.psi.size) > d.psi.face_dofs[1:-1:2, None]
    for x, z in heat[Zone.FACES]:
        if (on_interfaces := z.coefficients[0, 1:-1:2]).any():
            sources.append((x.up_to(degree), on_interfaces @ above))
    along, seeds = LowRank.zero(d.phi.size, d.psi.size), []
    for x, z in heat[Zone.SIDES]:
        normal = x.up_to(degree) * spaces.facets(Kind.NEUMANN)
        if largest(d.comm, normal):
            phi, divergence = _in_plane_flux(spaces, nothing, normal)
            sources.append((divergence, primitive(z.up_to(degree))))
            along += LowRank(phi[None], sources[-1][1][None])
    if neumann.all():
        net = sum((x * psi[-1] for x, psi in sources), inflow[0] + inflow[1])
        if largest(d.comm, net):
            phi, divergence = _in_plane_flux(spaces, -net, np.zeros((1, len(d.meshes.boundary))))
            sources.append((divergence, _conductance_below(d, d.psi)))
            along += LowRank(phi[None], sources[-1][1][None])
            seeds.append(Seed(phi, spaces.complementary.families[0].free))
    if neumann[0]:
        sources.append((inflow[0], np.ones(d.psi.size)))
    elif neumann[1]:
        sources = [(x, psi - psi[-1]) for x, psi in sources] + [(inflow[1], -np.ones(d.psi.size))]
    across = [LowRank(d.with_divergence(x)[None], psi[None]) for x, psi in sources]
    return ParticularFlux(along, sum(across, LowRank.zero(d.phi.size, d.psi.size)), tuple(seeds))


def _conductance_below(d: Discretisation, space: ThicknessSpace) -> Array:
    """The share of the plate's mean in-plane conductance that lies below z."""
    conductivity = np.sum(
        [
            mean_size(d.comm, block.matrix[:-1, :-1], d.meshes.cells) * block.profile.mean(axis=0)
            for block in d.blocks
            if block.zone is Zone.VOLUME
        ],
        axis=0,
    )
    return space.primitive(conductivity[None] / (conductivity @ d.psi.cells.size))


def _in_plane_flux(spaces: ModeSpaces, divergence: Array, normal: Array) -> tuple[Array, Array]:
    """A φ of least energy with this divergence and this φ·n on Neumann sides, and its divergence.

    On a piece with only Neumann sides, a constant is added to the divergence to balance the two.
    """
    d, operator = spaces.d, spaces.complementary.operator
    meshes, space = d.meshes, d.phi
    count, pieces = meshes.piece_count, spaces.cell_pieces
    outflow, source, area = total(
        d.comm,
        [
            np.bincount(pieces[meshes.boundary.cells], normal[0] * meshes.boundary.size, count),
            np.bincount(pieces, divergence[0] * meshes.cells.size, count),
            np.bincount(pieces, meshes.cells.size, count),
        ],
    )
    divergence = divergence.copy()
    divergence[0] += ((outflow - source) / area * spaces.closed_pieces)[pieces]
    prescribed = space.with_trace(normal)
    weights = operator.safe_weights(operator.weights(_conductance_below(d, spaces.psi)))
    solver = spaces.solenoidal.solvers.near(weights, EXACT)
    assert isinstance(solver, HybridSolver)
    start = d.with_divergence(divergence).reshape(space.dofs.shape)
    phi = solver.complete(start, weights, prescribed).reshape(start.shape)
    # Finding the least energy may have cancelled large terms: restore the divergence they blurred.
    basis, kernel = space.element.split_basis
    phi += (start - phi) @ basis[:, kernel:] @ basis[:, kernel:].T
    return solver.balance(phi, prescribed), divergence
