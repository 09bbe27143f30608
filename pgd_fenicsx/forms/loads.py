"""Fields and data tested against functions: the right-hand sides of the engines, and work."""

from collections.abc import Iterator, Sequence

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.projection import Projection
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.operators import Channel
from pgd_fenicsx.forms.spaces import Values, point_weights
from pgd_fenicsx.forms.sweep import Field, Products, Slab, Sweep
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.mesh.simplices import Simplices, quadrature
from pgd_fenicsx.parallel import total
from pgd_fenicsx.tensor.lowrank import LowRank


def tested_error(
    d: Discretisation, flux: Field, gradient: Field, *tests: tuple[Sequence[Channel], bool]
) -> Iterator[tuple[int, LowRank]]:
    """The terms of the functionals that test E = flux − A gradient against sets of channels.

    A set comes with whether it is of fluxes p, for ∫ A⁻¹E·p, or of gradients, for ∫ E·∇v. Each term
    comes with the number of its set.
    """
    sweep = Sweep(d, [flux, gradient])
    weights = {zone: np.sqrt(point_weights(d.meshes.factors(zone)[0], d.rule)) for zone in Zone}
    errors = {s: np.empty((len(s.basis), *weights[s.block.zone].shape)) for s in sweep.slabs}
    for slab, rows, (first, second) in sweep:
        first -= second
        np.multiply(first, weights[slab.block.zone][:, rows], out=errors[slab][:, :, rows])
    for slab in sweep.slabs:
        error = errors.pop(slab)
        for number, (channels, inverse) in enumerate(tests):
            yield from ((number, term) for term in _tested(d, channels, slab, error, inverse))


def error_square(d: Discretisation, flux: Field, gradient: Field) -> float:
    """‖flux − A gradient‖², for an engine to steer by."""
    errors = (first - second for _, _, (first, second) in Sweep(d, [flux, gradient]))
    return total(d.comm, sum(np.vdot(error, error) for error in errors))


def _tested(
    d: Discretisation, channels: Sequence[Channel], slab: Slab, error: Array, inverse: bool
) -> Iterator[LowRank]:
    block = slab.block
    weights = point_weights(d.meshes.factors(block.zone)[1], d.rule)
    thickness = np.zeros((1, len(slab.basis), *weights.shape))
    thickness[0][..., slab.layers] = slab.basis
    thickness *= np.sqrt(weights * block.thickness(inverse))
    for channel in channels:
        entries = slab.component, channel.components
        if channel.zone is block.zone and block.pattern(inverse)[entries].any():
            root = block.root(inverse)[entries]
            in_plane = channel.in_plane.transpose(root[:, None] * error)
            yield LowRank(in_plane, channel.thickness.transpose(thickness))


def temperature_values(d: Discretisation, zone: Zone) -> tuple[Values, Values]:
    """What gives the two factors of u in the volume, on the faces or on the sides."""
    if zone is Zone.VOLUME:
        return d.r.scalar, d.s.value
    channel = next(channel for channel in d.gradient_channels if channel.zone is zone)
    return channel.in_plane, channel.thickness


def tested_data(d: Discretisation, products: Products, zone: Zone) -> LowRank:
    """The functional v ↦ ∫ data · v over a zone."""

    def moments(values: Values, on: Simplices, factors: Sequence[Projection]) -> Array:
        samples = np.array([factor.at(quadrature(on.dim, d.rule)[0]) for factor in factors])
        return values.transpose((samples * point_weights(on, d.rule))[None])

    if not products:
        return LowRank.zero(d.r.size, d.s.size)
    factors = zip(*products, strict=True)
    return LowRank(*map(moments, temperature_values(d, zone), d.meshes.factors(zone), factors))


def work(d: Discretisation, products: Products, zone: Zone, u: LowRank) -> Array:
    """The terms of ∫ data · u over a zone."""
    if not products:
        return np.zeros(0)
    data = tested_data(d, products, zone)
    return (total(d.comm, data.in_plane @ u.in_plane.T) * (data.thickness @ u.thickness.T)).ravel()
