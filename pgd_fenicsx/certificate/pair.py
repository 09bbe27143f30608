"""A temperature and a flux, and the load that they claim to meet."""

from dataclasses import dataclass

from pgd_fenicsx.data.problem import BOUNDARY, Load
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.sweep import Field, FieldTerm, Products, given, sampled
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.tensor.lowrank import LowRank


def data_degree(d: Discretisation) -> int:
    """The degree of polynomials that hold both the temperatures and the divergences."""
    return max(d.degree, d.flux_degree - 1)


@dataclass(frozen=True)
class DiscreteLoad:
    """A levelled load, projected onto polynomials in each cell.

    Attributes:
        stated: The load itself.
        flux: The products of each component.
    """

    stated: Load
    heat: dict[Zone, Products]
    ambient: dict[Zone, Products]
    fixed: dict[Zone, Products]
    flux: list[Products]

    @staticmethod
    def of(d: Discretisation, load: Load) -> "DiscreteLoad":
        degree, products = data_degree(d), d.projector.products
        return DiscreteLoad(
            load,
            {zone: products(load.heat[zone], zone, degree) for zone in (Zone.VOLUME, *BOUNDARY)},
            {zone: products(load.ambient[zone], zone, degree) for zone in BOUNDARY},
            {zone: products(load.fixed[zone], zone, d.degree) for zone in BOUNDARY},
            [products(load.flux.component(i), Zone.VOLUME, degree) for i in range(d.meshes.dim)],
        )

    @property
    def homogeneous(self) -> bool:
        """Whether the Dirichlet and ambient values vanish."""
        return not any([*self.fixed.values(), *self.ambient.values()])

    def given_flux(self, d: Discretisation) -> Field:
        """The part of the load that acts on ∇v."""
        terms: list[FieldTerm] = []
        for component, products in enumerate(self.flux):
            terms += given(products, Zone.VOLUME, d.rule, component=component)
        return Field(terms, flux=True)

    def ambient_field(self, d: Discretisation) -> Field:
        terms = [term for zone in BOUNDARY for term in given(self.ambient[zone], zone, d.rule)]
        return Field(terms, flux=False)


@dataclass(frozen=True)
class Pair:
    """u_m = lifting + modes, and q̂ = (Σ φ ψ′ over `along`, −Σ div φ ψ over `across`) + flux_modes.

    It is admissible if u_m meets the Dirichlet data and q̂ balances the load. Its values in voids
    mean nothing.

    Attributes:
        rank: How many of the last terms of `modes` count as modes for the user.
        flux_rank: The same for `flux_modes`.
    """

    load: DiscreteLoad
    lifting: LowRank
    along: LowRank
    across: LowRank
    modes: LowRank
    flux_modes: LowRank
    rank: int = 0
    flux_rank: int = 0

    @property
    def temperature(self) -> LowRank:
        return self.lifting + self.modes

    def gradient(self, d: Discretisation) -> Field:
        """∇u_m in the volume, u_m on the Robin boundary, and its jump at contacts."""
        terms = [
            term for u in (self.lifting, self.modes) for term in sampled(d.gradient_channels, u)
        ]
        return Field(terms, flux=False)

    def flux(self, d: Discretisation) -> Field:
        """q̂ in the volume, flux + h · ambient − q̂·n on the Robin boundary, and q̂_z at contacts."""
        terms = [
            *sampled(d.flux_channels, self.flux_modes),
            *sampled([c for c in d.flux_channels if not c.across], self.along),
            *sampled([c for c in d.flux_channels if c.across], self.across),
            *self.load.given_flux(d).terms,
        ]
        for zone in BOUNDARY:
            terms += given(self.load.heat[zone], zone, d.rule, d.flux_degree - 1)
        return Field(terms, flux=True)
