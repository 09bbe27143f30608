"""The spaces and the coefficients of a medium on one pair of meshes."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.materials import sample_blocks
from pgd_fenicsx.data.problem import Medium
from pgd_fenicsx.data.projection import Projector
from pgd_fenicsx.data.standins import EXTRA_DEGREE
from pgd_fenicsx.forms.elements import element
from pgd_fenicsx.forms.operators import Channel, flux_channels, gradient_channels
from pgd_fenicsx.forms.spaces import Space
from pgd_fenicsx.forms.thickness import ThicknessSpace
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.options import Options


def degrees(options: Options) -> tuple[int, int]:
    """The degrees of the temperature and of the flux."""
    return options.degree, options.flux_degree or options.degree + 1


class Discretisation:
    """Where pairs lie: u is a sum of products r(x) s(z), and q of (φ(x) ψ′(z), −div φ(x) ψ(z)).

    φ may jump between cells, and s and ψ between layers. It is for an engine to find admissible
    pairs in these spaces.

    Attributes:
        rule: The degree of the quadrature.
        blocks: The coefficients, or their polynomial stand-ins.
        cleanup: Frees the engines' factorisations when the `with` block is left.
    """

    def __init__(self, meshes: Meshes, medium: Medium, options: Options) -> None:
        self.meshes, self.medium, self.comm = meshes, medium, meshes.comm
        self.degree, self.flux_degree = degrees(options)
        self.varying = not all(data.cellwise_constant for data in medium.coefficients.values())
        self.rule = 2 * max(self.degree, self.flux_degree) + EXTRA_DEGREE * self.varying
        self.projector = Projector(meshes)
        self.blocks = [
            block
            for zone, data in medium.coefficients.items()
            for block in sample_blocks(self.projector, data, zone, self.rule)
        ]
        omega, n, plane = meshes.omega, meshes.dim - 1, (meshes.cells, meshes.boundary, self.rule)
        self.r = Space(omega, element(n, self.degree), *plane)
        self.phi = Space(omega, element(n, self.flux_degree, flux=True), *plane)
        self.s = ThicknessSpace(meshes, self.degree, self.rule, breaks=True)
        self.psi = ThicknessSpace(meshes, self.flux_degree, self.rule, breaks=True)
        self.gradient_channels = gradient_channels(self.r, self.s)
        self.flux_channels = flux_channels(self.phi, self.psi)
        self.cleanup = ExitStack()

    def __enter__(self) -> "Discretisation":
        return self

    def __exit__(self, *exception: object) -> None:
        self.cleanup.close()

    def with_divergence(self, coefficients: Array) -> Array:
        """A φ, not joined between cells, whose divergence has these (polynomials, cells) values."""
        inverse = self.phi.element.divergence_inverse[:, : len(coefficients)]
        return ((coefficients * self.meshes.cells.determinant).T @ inverse.T).ravel()

    @cached_property
    def gradient_diagonals(self) -> tuple[Array, Array]:
        """The diagonal of the temperature's energy, roughly, as Σⱼ first[j] ⊗ second[j]."""
        return self._diagonals(self.gradient_channels, inverse=False)

    @cached_property
    def flux_diagonals(self) -> tuple[Array, Array]:
        """The diagonal of the flux's energy, likewise."""
        return self._diagonals(self.flux_channels, inverse=True)

    def _diagonals(self, channels: Sequence[Channel], inverse: bool) -> tuple[Array, Array]:
        found = []
        for block in self.blocks:
            plane = np.einsum("iiqn->iqn", block.in_plane(inverse)).mean(axis=1)
            profile = block.thickness(inverse).mean(axis=0)[None]
            found += [
                (c.in_plane.diagonal(plane[c.components]), c.thickness.diagonal(profile))
                for c in channels
                if c.zone is block.zone
            ]
        in_plane, thickness = zip(*found, strict=True)
        return np.array(in_plane), np.array(thickness)
