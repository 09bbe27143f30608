"""Makes a Solution of a solve's result."""

from collections.abc import Sequence
from copy import copy
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from pgd_fenicsx.adapt.history import History, Step
from pgd_fenicsx.adapt.loop import Result
from pgd_fenicsx.adapt.modes import bound_goal
from pgd_fenicsx.arrays import Array
from pgd_fenicsx.bounds.energy import relative
from pgd_fenicsx.bounds.goal import Interval
from pgd_fenicsx.data.levelling import Levelled, levelled_adjoint
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.operators import Channel
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.mesh.simplices import polynomials, quadrature
from pgd_fenicsx.model.diffusion import Diffusion
from pgd_fenicsx.model.goals import Quantity, functional
from pgd_fenicsx.model.plate import Plate
from pgd_fenicsx.options import Options
from pgd_fenicsx.parallel import largest, total
from pgd_fenicsx.solution.separable import Separable, SolvedFields
from pgd_fenicsx.solution.solution import Solution
from pgd_fenicsx.tensor.lowrank import LowRank


def solved(
    problem: Diffusion, load: Levelled, options: Options, result: Result, steps: Sequence[Step]
) -> Solution:
    """The solution keeps arrays only: spaces and solvers would each hold MPI communicators."""
    outcome, energy = result.outcome, result.outcome.energy
    # The problem's own plate would keep the user's dolfinx mesh alive.
    problem = copy(problem)
    problem._plate = Plate._on(result.meshes, problem.plate.layers)
    return Solution(
        problem.plate,
        result.shortfall is None,
        energy.bound,
        relative(energy.bound, energy.floor),
        energy.norm,
        outcome.state.rank,
        outcome.state.flux_rank,
        outcome.goal.interval if outcome.goal else None,
        tuple(steps),
        partial(_fields, problem, load, options, result),
        partial(_bound, problem, load, options, result),
    )


def _bound(
    problem: Diffusion, load: Levelled, options: Options, result: Result, goal: Quantity
) -> Interval:
    meshes = result.meshes.rooted()
    adjoint = levelled_adjoint(
        functional(goal, meshes, problem._medium, problem._load), problem._medium, load, meshes
    )
    with (
        History(meshes.comm, options.progress) as history,
        Discretisation(meshes, problem._medium, options) as d,
    ):
        estimate = bound_goal(d, adjoint, result.outcome, options, history).goal
    assert estimate is not None
    return estimate.interval


def _fields(problem: Diffusion, load: Levelled, options: Options, result: Result) -> SolvedFields:
    d, state = Discretisation(result.meshes, problem._medium, options), result.outcome.state
    local, (along, across, *_), k = result.outcome.energy.local, d.flux_channels, d.flux_degree
    return SolvedFields(
        result.meshes,
        _temperature(d, state.temperature, load.level),
        (
            *_components(d, along, state.particular.along + state.flux_modes, k, k - 1),
            *_components(d, across, state.particular.across + state.flux_modes, k - 1, k),
        ),
        _conductivity(d),
        (np.sqrt(np.maximum(local.in_plane, 0)), np.sqrt(np.maximum(local.thickness, 0))),
    )


def _fit(d: Discretisation, samples: Array, dim: int, degree: int) -> Array:
    """(i, points, cells) samples as (cells, i, polynomials) coefficients."""
    points, weights = quadrature(dim, d.rule)
    samples = np.broadcast_to(samples, (len(samples), len(points), samples.shape[2]))
    return np.ascontiguousarray(
        ((polynomials(degree, points) * weights) @ samples).transpose(2, 0, 1)
    )


def _components(
    d: Discretisation, channel: Channel, tensor: LowRank, degree: int, z_degree: int
) -> list[Separable]:
    thickness = _fit(d, channel.thickness.sample(tensor.thickness)[0], 1, z_degree)
    return [
        Separable(_fit(d, samples, d.meshes.dim - 1, degree), thickness)
        for samples in channel.in_plane.sample(tensor.in_plane)
    ]


def _temperature(d: Discretisation, u: LowRank, level: float) -> Separable:
    """u with a first term that restores its level, or takes out its mean on a floating piece."""
    meshes, pieces = d.meshes, d.cell_pieces
    x = _fit(d, d.r.scalar.sample(u.in_plane)[0], meshes.dim - 1, d.degree)
    z = _fit(d, d.s.scalar.sample(u.thickness)[0], 1, d.degree)
    column_means = x[:, :, 0] @ np.average(z[:, :, 0], axis=0, weights=meshes.thickness_cells.size)
    sums = [
        np.bincount(pieces, meshes.cells.size * w, meshes.piece_count) for w in (column_means, 1)
    ]
    integrals, areas = total(d.comm, sums)
    x, z = (np.pad(factor, ((0, 0), (1, 0), (0, 0))) for factor in (x, z))
    x[:, 0, 0] = np.where(d.medium.floating_pieces(meshes), -integrals / areas, level)[pieces]
    z[:, 0, 0] = 1
    return Separable(x, z)


def _conductivity(d: Discretisation) -> dict[tuple[int, int], Separable]:
    blocks, dim = [block for block in d.blocks if block.zone is Zone.VOLUME], d.meshes.dim
    degree = 8 if d.varying else 0
    entries = {}
    for i, j in combinations_with_replacement(range(dim), 2):
        own = [block for block in blocks if largest(d.comm, block.matrix[i, j])]
        if own:
            x = [_fit(d, block.matrix[i, j][None], dim - 1, degree) for block in own]
            z = [_fit(d, block.profile[None], 1, degree) for block in own]
            entries[i, j] = Separable(np.concatenate(x, axis=1), np.concatenate(z, axis=1))
    return entries
