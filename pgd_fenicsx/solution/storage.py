"""Turns the meshes and fields of a solution into the arrays of a saved file, and back."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from pgd_fenicsx import compat
from pgd_fenicsx.arrays import Array
from pgd_fenicsx.io import archive
from pgd_fenicsx.io.archive import Archive, field_names
from pgd_fenicsx.io.files import PathLike, shared_path
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.mesh.plane import Plane
from pgd_fenicsx.mesh.topology import owned_cells
from pgd_fenicsx.model.plate import Layer
from pgd_fenicsx.parallel import Layout, lasting
from pgd_fenicsx.solution import records
from pgd_fenicsx.solution.records import Record
from pgd_fenicsx.solution.separable import Separable, SolvedFields


class Loaded(NamedTuple):
    """What a file holds. `result` has the remaining arguments of a Solution."""

    layers: tuple[Layer, ...]
    fields: SolvedFields
    result: Record


def save(path: PathLike, layers: Sequence[Layer], fields: SolvedFields, result: Record) -> None:
    """Write a solution to one file. Collective."""
    meshes = fields.meshes
    manifest = {
        "result": result,
        "layers": [records.layer_record(layer) for layer in layers],
        "regions": records.labels_record(meshes.regions),
        "sides": records.labels_record(meshes.sides),
        "partly_inside": sorted(meshes.partly_inside, key=repr),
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
    for name, scalar in zip(field_names(meshes.dim, fields.conductivity), scalars, strict=True):
        cells[name], thickness[name] = scalar.in_plane, scalar.thickness
    target = shared_path(meshes.comm, path)
    archive.write(meshes.comm, target, Archive(manifest, x, cells, thickness))


def _geometry(meshes: Meshes) -> tuple[Array, Array]:
    """The owned nodes, and the global numbers of the nodes of each owned cell."""
    omega = meshes.omega
    layout = Layout(meshes.comm, omega.geometry.index_map())
    nodes = layout.global_indices[compat.geometry_dofmap(omega)[: owned_cells(omega)]]
    return omega.geometry.x[: layout.owned, : meshes.dim - 1], nodes.astype(np.int64)


def load(path: PathLike, comm: MPI.Comm) -> Loaded:
    """Read a file, and spread its mesh over the ranks. Collective."""
    comm = lasting(comm)
    with archive.read(comm, shared_path(comm, path)) as stored:
        manifest, thickness = stored.manifest, stored.thickness
        result = records.result_of(manifest["result"])
        layers = tuple(records.layer_of(layer) for layer in manifest["layers"])
        regions, sides = (records.labels_of(manifest[k], len(layers)) for k in ("regions", "sides"))
        partly_inside = frozenset(manifest.get("partly_inside", ()))
    plane = Plane(comm, stored.cells["nodes"], stored.x)
    cells = {name: plane.follow(rows)[0] for name, rows in stored.cells.items()}
    meshes = Meshes(
        plane=plane,
        cell_labels=cells["region"],
        facet_labels=cells["side"],
        regions=regions,
        sides=sides,
        z=thickness["z"],
        z_layers=thickness["layer"],
        layer_names=tuple(layer.name for layer in layers),
        partly_inside=partly_inside,
    ).rooted()
    entries = [(i, j) for i, j in manifest["conductivity"]]
    u, *rest = (Separable(cells[n], thickness[n]) for n in field_names(meshes.dim, entries))
    fields = SolvedFields(
        meshes=meshes,
        temperature=u,
        equilibrated_flux=tuple(rest[: meshes.dim]),
        conductivity=dict(zip(entries, rest[meshes.dim :], strict=True)),
        indicators=(cells["indicator"], thickness["indicator"]),
    )
    return Loaded(layers, fields, result)
