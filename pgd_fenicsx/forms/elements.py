"""The two kinds of element, and the one UFL form of each.

An element's *jet* is a vector part and then a scalar part: (∇v, v) for a Lagrange function v, and
(φ, −div φ) for a flux φ. Every bilinear form on one mesh is ∫ C jet(u)·jet(v) for some matrix C.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from math import factorial
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.compat import JIT_OPTIONS
from pgd_fenicsx.mesh.simplices import CELL_TYPES, polynomial_count, polynomials, quadrature
from pgd_fenicsx.mesh.topology import affine_domain


@dataclass(frozen=True)
class Element:
    """A continuous Lagrange element, or a flux element that is not yet joined to its neighbours.

    Flux elements are Raviart–Thomas on triangles and Lagrange on intervals. Either way their first
    unknowns lie on the facets, and their divergences are the polynomials of `degree` − 1.
    """

    dim: int
    degree: int
    flux: bool

    @cached_property
    def ufl(self) -> Any:
        family = "RT" if self.flux and self.dim == 2 else "Lagrange"
        return basix.ufl.element(family, CELL_TYPES[self.dim], self.degree, discontinuous=self.flux)

    @property
    def size(self) -> int:
        return self.ufl.dim

    @property
    def nodes(self) -> Array:
        """The reference points of a Lagrange element's unknowns."""
        return self.ufl.basix_element.points

    def jets(self, points: Array) -> Array:
        """The reference jet of each basis function: (components, points, basis functions)."""
        table = self.ufl.basix_element.tabulate(1, np.ascontiguousarray(points))
        if not self.flux:
            return np.concatenate([table[1:, :, :, 0], table[:1, :, :, 0]])
        divergence = np.einsum("aqia->qi", table[1:])
        return np.concatenate([table[0].transpose(2, 0, 1), -divergence[None]])

    @cached_property
    def _divergence(self) -> Array:
        """The reference divergence of a flux's basis functions, in `polynomials`."""
        points, weights = quadrature(self.dim, 2 * self.degree)
        return -(polynomials(self.degree - 1, points) * weights) @ self.jets(points)[-1]

    @property
    def divergence_root(self) -> Array:
        """G, for which ∫ div φ div φ′ over the reference cell is Gφ · Gφ′."""
        return self._divergence / np.sqrt(factorial(self.dim))

    @cached_property
    def split_basis(self) -> tuple[Array, int]:
        """A basis of fluxes, as columns, and how many of its first ones are divergence-free."""
        basis = np.linalg.svd(self._divergence)[2][::-1].T.copy()
        return basis, self.size - polynomial_count(self.dim, self.degree - 1)

    @cached_property
    def divergence_inverse(self) -> Array:
        """Takes a divergence, in `polynomials`, to a reference flux that has it."""
        return np.linalg.pinv(self._divergence)


@cache
def element(dim: int, degree: int, flux: bool = False) -> Element:
    return Element(dim, degree, flux)


@cache
def jet_form(kind: Element, rule: int | None) -> tuple[Any, Any]:
    """The compiled ∫ C jet(u)·jet(v), and its C: constant in each cell, or at quadrature points."""
    domain, cell, shape = affine_domain(kind.dim), CELL_TYPES[kind.dim], (kind.dim + 1,) * 2
    if rule is None:
        values = basix.ufl.element("DG", cell, 0, shape=shape)
    else:
        points, weights = quadrature(kind.dim, rule)
        values = basix.ufl.quadrature_element(
            cell, shape, points=points, weights=weights / factorial(kind.dim)
        )
    coefficient = ufl.Coefficient(ufl.FunctionSpace(domain, values))
    space = ufl.FunctionSpace(domain, kind.ufl)

    def jet(v: Any) -> Any:
        if not kind.flux:
            return ufl.as_vector([*ufl.grad(v), v])
        return ufl.as_vector([v, -v.dx(0)] if kind.dim == 1 else [*v, -ufl.div(v)])

    form = (
        ufl.dot(jet(ufl.TestFunction(space)), coefficient * jet(ufl.TrialFunction(space))) * ufl.dx
    )
    compiled = dolfinx.fem.compile_form(
        MPI.COMM_SELF, form, {"scalar_type": np.float64}, JIT_OPTIONS
    )
    return compiled, coefficient
