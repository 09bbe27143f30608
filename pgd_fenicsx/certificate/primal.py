"""The primal pair, as the intervals of goals need it. It may have higher degrees than adjoints."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from pgd_fenicsx.arrays import Array, chunks
from pgd_fenicsx.certificate.energy import ErrorBound
from pgd_fenicsx.certificate.pair import DiscreteLoad, Pair
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.sweep import Field, FieldTerm
from pgd_fenicsx.mesh.simplices import polynomials, quadrature


@dataclass(frozen=True)
class Primal:
    """An admissible pair with its bound, and what multiplies an adjoint's fields.

    Attributes:
        d: The pair's own discretisation.
        load: Its load, projected in the adjoints' discretisation.
        flux: q̂, or a field that has the same product with every field of an adjoint.
        gradient: ∇u_m, likewise.
    """

    d: Discretisation
    pair: Pair
    error: ErrorBound
    load: DiscreteLoad
    flux: Field
    gradient: Field

    @staticmethod
    def of(d: Discretisation, pair: Pair, error: ErrorBound) -> "Primal":
        """For adjoints in the pair's own discretisation."""
        return Primal(d, pair, error, pair.load, pair.flux(d), pair.gradient(d))

    def for_lower_degrees(self, d: Discretisation) -> "Primal":
        """For adjoints of lower degrees on the same meshes.

        With coefficients that are constant in each prism, an adjoint's fields are polynomials
        there, and so see only the primal fields' projections onto the polynomials of their degree.
        """
        if d.varying or d.meshes is not self.d.meshes or d.rule > self.d.rule:
            raise ValueError("Only constant coefficients, on the same meshes, allow lower degrees.")
        flux, gradient = (
            Field([_projected(term, self.d, d) for term in field.terms], field.flux)
            for field in (self.flux, self.gradient)
        )
        load = DiscreteLoad.of(d, self.pair.load.stated)
        return replace(self, load=load, flux=flux, gradient=gradient)


def _projected(term: FieldTerm, old: Discretisation, new: Discretisation) -> FieldTerm:
    (plane, line), degree = new.meshes.factors(term.zone), max(new.degree, new.flux_degree)
    in_x, in_z = (_projection(on.dim, degree, old.rule, new.rule) for on in (plane, line))
    parts = [in_x @ term.in_plane(rows) for rows in chunks(len(plane), 500)]
    in_plane = partial(_columns, np.concatenate(parts, axis=-1) if parts else np.zeros(0))
    return replace(term, in_plane=in_plane, thickness=in_z @ term.thickness)


def _columns(values: Array, rows: slice) -> Array:
    return values[..., rows]


@cache
def _projection(dim: int, degree: int, old_rule: int, new_rule: int) -> Array:
    """Takes a polynomial's values at the old points to those of its projection at the new ones."""
    (old, weights), (new, _) = quadrature(dim, old_rule), quadrature(dim, new_rule)
    return polynomials(degree, new).T @ (polynomials(degree, old) * weights)
