"""Saves and loads a solution. docs/files.md defines the format."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np

from pgd_fenicsx import compat
from pgd_fenicsx.arrays import Array
from pgd_fenicsx.io import container, manifest
from pgd_fenicsx.io.files import PathLike, shared_path
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.mesh.topology import follow_cells, owned_cells, simplex_mesh
from pgd_fenicsx.model.plate import Plate
from pgd_fenicsx.parallel import Layout
from pgd_fenicsx.solution.separable import Fields, Separable
from pgd_fenicsx.solution.solution import Solution

Arrays = dict[str, Array]


def save(solution: Solution, path: PathLike) -> None:
    """Write one file; an earlier one at that path stays whole until then. Collective."""
    fields = solution._fields
    meshes = fields.meshes
    target = shared_path(meshes.comm, path)
    record = {
        "result": manifest.result_record(solution),
        "layers": [manifest.layer_record(layer) for layer in solution.plate.layers],
        "regions": manifest.labels_record(meshes.regions),
        "sides": manifest.labels_record(meshes.sides),
        "conductivity": [[int(i), int(j)] for i, j in fields.conductivity],
    }
    x, nodes = _geometry(meshes)
    cells = {
        "nodes": nodes,
        "region": meshes.cell_labels.astype(np.int32),
        "side": meshes.facet_labels.astype(np.int32),
        "indicator": fields.indicators[0],
    }
    thickness = {"z": meshes.z, "layer": meshes.z_layers, "indicator": fields.indicators[1]}
    scalars = [fields.temperature, *fields.equilibrated_flux, *fields.conductivity.values()]
    for name, scalar in zip(_scalar_names(meshes.dim, fields.conductivity), scalars, strict=True):
        cells[name], thickness[name] = scalar.in_plane, scalar.thickness
    whole = {f"thickness/{name}": array for name, array in thickness.items()}
    container.write(meshes.comm, target, record, whole, {"nodes": {"x": x}, "cells": cells})


def _geometry(meshes: Meshes) -> tuple[Array, Array]:
    """The owned nodes, and the global numbers of the nodes of each owned cell."""
    omega = meshes.omega
    layout = Layout(meshes.comm, omega.geometry.index_map())
    nodes = layout.global_indices[compat.geometry_dofmap(omega)[: owned_cells(omega)]]
    return omega.geometry.x[: layout.owned, : meshes.dim - 1], nodes.astype(np.int64)


def _scalar_names(dim: int, entries: Iterable[tuple[int, int]]) -> list[str]:
    return ["u", *(f"q{i}" for i in range(dim)), *(f"a{i}{j}" for i, j in entries)]


def load(path: PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> Solution:
    """A solution that `Solution.save` wrote, on any number of ranks. Collective.

    It does all that it did before, except bound a new goal.
    """
    with container.opened(comm, shared_path(comm, path)) as file:
        record = file.manifest
        result = manifest.result_of(record["result"])
        layers = tuple(manifest.layer_of(layer) for layer in record["layers"])
        regions, sides = (manifest.labels_of(record[key]) for key in ("regions", "sides"))
        entries = [(i, j) for i, j in record["conductivity"]]
        x, nodes = _read_geometry(file)
        names = ["indicator", *_scalar_names(x.shape[1] + 1, entries)]
        cells = {name: file.share("cells", name) for name in ("region", "side", *names)}
        thickness = {name: file.whole(f"thickness/{name}") for name in ("z", "layer", *names)}
    omega = simplex_mesh(comm, nodes, x)
    for name in cells:
        (cells[name],) = follow_cells(omega, cells[name])
    meshes = Meshes(
        omega,
        cells["region"],
        cells["side"],
        regions,
        sides,
        thickness["z"],
        thickness["layer"],
        tuple(layer.name for layer in layers),
    ).rooted()
    fields = _fields(meshes, entries, cells, thickness)
    return Solution(Plate._on(meshes, layers), **result, _make_fields=lambda: fields)


def _read_geometry(file: container.Contents) -> tuple[Array, Array]:
    x, nodes = file.share("nodes", "x"), file.share("cells", "nodes")
    listed = (nodes >= 0) & (nodes < file.row_count("nodes"))
    # dolfinx would crash on these.
    if x.shape[1] not in (1, 2) or nodes.shape[1] != x.shape[1] + 1 or not listed.all():
        raise ValueError("its cells do not match its nodes")
    return x, nodes


def _fields(
    meshes: Meshes, entries: list[tuple[int, int]], cells: Arrays, thickness: Arrays
) -> Fields:
    u, *rest = (Separable(cells[n], thickness[n]) for n in _scalar_names(meshes.dim, entries))
    conductivity = dict(zip(entries, rest[meshes.dim :], strict=True))
    indicators = cells["indicator"], thickness["indicator"]
    return Fields(meshes, u, tuple(rest[: meshes.dim]), conductivity, indicators)
