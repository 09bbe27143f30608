"""Makes a Solution of a solve's result."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from pgd_fenicsx.adapt.history import History, Step
from pgd_fenicsx.adapt.loop import Result
from pgd_fenicsx.adapt.outcome import with_goal
from pgd_fenicsx.arrays import Array
from pgd_fenicsx.certificate.energy import relative
from pgd_fenicsx.certificate.goal import Interval
from pgd_fenicsx.data.levelling import levelled_goal
from pgd_fenicsx.data.problem import Load
from pgd_fenicsx.engines.choice import choose_engine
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
    problem: Diffusion,
    load: Load,
    options: Options,
    result: Result,
    steps: Sequence[Step],
    names: Sequence[str | None],
) -> Solution:
    """The Solution of a result, whose goals have these names; None is that of the single `goal`.

    It keeps arrays only: spaces and solvers would each hold MPI communicators.
    """
    outcome = result.outcome
    intervals = dict(zip(names, (goal.interval for goal in outcome.goals), strict=True))
    result = replace(result, outcome=replace(outcome, goals=()))
    # The problem's own plate would keep the user's dolfinx mesh alive.
    problem = copy(problem)
    problem._plate = Plate._on(result.meshes, problem.plate.layers)
    return Solution(
        plate=problem.plate,
        converged=result.shortfall is None,
        error_bound=outcome.error.bound,
        relative_error_bound=relative(outcome.error.bound, outcome.floor),
        energy_norm=outcome.energy_norm,
        rank=outcome.pair.rank,
        flux_rank=outcome.pair.flux_rank,
        goal=intervals.get(None),
        goals={name: interval for name, interval in intervals.items() if name is not None},
        history=tuple(steps),
        _make_fields=partial(_fields, problem, load, options, result),
        _bound=partial(_bound, problem, load, options, result),
    )


def _bound(
    problem: Diffusion, load: Load, options: Options, result: Result, quantity: Quantity
) -> Interval:
    meshes, medium = result.meshes.rooted(), problem._medium
    goal = levelled_goal(functional(quantity, meshes, medium, problem._load), load, meshes, medium)
    with History(meshes.comm, options) as history, Discretisation(meshes, medium, options) as d:
        adjoint = choose_engine(meshes, medium, options, history).adjoint(
            d, goal, result.outcome.pair
        )
        return with_goal(d, result.outcome, goal, adjoint, directions=False).goals[0].interval


def _fields(problem: Diffusion, load: Load, options: Options, result: Result) -> SolvedFields:
    d, pair = Discretisation(result.meshes, problem._medium, options), result.outcome.pair
    local, (along, across, *_), k = result.outcome.local, d.flux_channels, d.flux_degree
    return SolvedFields(
        result.meshes,
        _temperature(d, pair.temperature, load.level),
        (
            *_components(d, along, pair.along + pair.flux_modes, k, k - 1),
            *_components(d, across, pair.across + pair.flux_modes, k - 1, k),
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
    """u with first terms that restore its level, or take out its mean on a floating body."""
    meshes, line = d.meshes, d.meshes.thickness_cells
    x = _fit(d, d.r.scalar.sample(u.in_plane)[0], meshes.dim - 1, d.degree)
    z = _fit(d, d.s.value.sample(u.thickness)[0], 1, d.degree)
    body, solid = meshes.regions.body, meshes.regions.solid
    plane_sums, line_sums = np.zeros((len(body), len(u))), np.zeros((body.shape[1], len(u)))
    np.add.at(plane_sums, meshes.cell_labels, x[:, :, 0] * meshes.cells.size[:, None])
    np.add.at(line_sums, line.labels, z[:, :, 0] * line.size[:, None])
    integrals, volumes = (
        np.bincount(body[solid], table[solid])
        for table in (total(d.comm, plane_sums) @ line_sums.T, meshes.sizes(Zone.VOLUME))
    )
    offsets = np.where(d.medium.floating_bodies(meshes), -integrals / volumes, level)
    columns, of_layer = np.unique(
        np.where(solid, offsets[body], level), axis=1, return_inverse=True
    )
    count = columns.shape[1]
    x, z = (np.pad(factor, ((0, 0), (count, 0), (0, 0))) for factor in (x, z))
    x[:, :count, 0] = columns[meshes.cell_labels]
    z[:, :count, 0] = np.eye(count)[of_layer.ravel()[line.labels]]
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
