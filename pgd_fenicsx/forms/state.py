"""An admissible pair: a temperature and a flux that meet one load on one discretisation."""

from dataclasses import dataclass, replace

from pgd_fenicsx.data.levelling import Levelled
from pgd_fenicsx.data.problem import BOUNDARY
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.fields import Field, Piece, Products, given, sampled
from pgd_fenicsx.forms.lifting import dirichlet_lifting
from pgd_fenicsx.forms.particular import ParticularFlux, particular_flux
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.tensor.lowrank import LowRank


@dataclass(frozen=True)
class ProjectedLoad:
    """A load, projected onto polynomials that hold both the temperatures and the divergences.

    Attributes:
        flux: The products of each component.
        homogeneous: Whether the Dirichlet and ambient values vanish.
    """

    heat: dict[Zone, Products]
    ambient: dict[Zone, Products]
    flux: list[Products]
    homogeneous: bool


@dataclass(frozen=True)
class State:
    """u = lifting + modes meets the Dirichlet data; q̂ = particular + flux_modes, the loads."""

    load: ProjectedLoad
    lifting: LowRank
    particular: ParticularFlux
    modes: LowRank
    flux_modes: LowRank
    rank: int = 0
    flux_rank: int = 0

    @property
    def temperature(self) -> LowRank:
        return self.lifting + self.modes

    def with_modes_of(self, other: "State", factor: float) -> "State":
        """Modes are admissible to zero, so any state's modes keep this one admissible."""
        return replace(
            other,
            load=self.load,
            lifting=self.lifting,
            particular=self.particular,
            modes=other.modes * factor,
            flux_modes=other.flux_modes * factor,
        )

    def gradient(self, d: Discretisation) -> Field:
        """∇u in the volume, and u on the Robin boundary."""
        pieces = sampled(d.gradient_channels, self.lifting) + sampled(
            d.gradient_channels, self.modes
        )
        return Field(pieces, flux=False)

    def flux(self, d: Discretisation) -> Field:
        """q̂ in the volume, and flux + h · ambient − q̂·n on the Robin boundary."""
        pieces = [
            *sampled(d.flux_channels, self.flux_modes),
            *sampled([c for c in d.flux_channels if not c.across], self.particular.along),
            *sampled([c for c in d.flux_channels if c.across], self.particular.across),
            *self.given_flux(d).pieces,
        ]
        for zone in BOUNDARY:
            pieces += given(self.load.heat[zone], zone, d.rule, d.flux_degree - 1)
        return Field(pieces, flux=True)

    def given_flux(self, d: Discretisation) -> Field:
        """The part of the load that acts on ∇v."""
        pieces: list[Piece] = []
        for component, products in enumerate(self.load.flux):
            pieces += given(products, Zone.VOLUME, d.rule, component=component)
        return Field(pieces, flux=True)

    def ambient(self, d: Discretisation) -> Field:
        pieces = [p for zone in BOUNDARY for p in given(self.load.ambient[zone], zone, d.rule)]
        return Field(pieces, flux=False)


def data_degree(d: Discretisation) -> int:
    return max(d.degree, d.flux_degree - 1)


def initial_state(d: Discretisation, levelled: Levelled, adjoint: bool = False) -> State:
    """The admissible pair without modes."""
    load, degree, products = levelled.load, data_degree(d), d.projector.products
    lifting = dirichlet_lifting(d, levelled, adjoint)
    projected = ProjectedLoad(
        {zone: products(load.heat[zone], zone, degree) for zone in Zone},
        {zone: products(load.ambient[zone], zone, degree) for zone in BOUNDARY},
        [products(load.flux.component(i), Zone.VOLUME, degree) for i in range(d.meshes.dim)],
        not any([*load.fixed.values(), *load.ambient.values()]),
    )
    return State(
        projected,
        lifting,
        particular_flux(d, projected.heat),
        LowRank.zero(d.r.size, d.s.size),
        LowRank.zero(d.phi.size, d.psi.size),
    )
