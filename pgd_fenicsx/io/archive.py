"""The arrays of a saved solution, and the checks that they fit together.

docs/files.md defines the format. What the arrays mean is left to `solution/storage.py`.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.io import container
from pgd_fenicsx.io.container import require
from pgd_fenicsx.mesh.simplices import FACETS, Simplices, polynomial_count
from pgd_fenicsx.parallel import fetch, send

# Far above any degree that is solved with. It caps the work that a damaged file can ask for.
_MAX_DEGREE = 64


@dataclass(frozen=True)
class Archive:
    """One rank's view of a saved solution.

    Attributes:
        manifest: The records that are stored as JSON.
        x: The coordinates of this rank's share of the nodes of ω.
        cells: The arrays with a row for each cell of ω, for this rank's share of the cells.
        thickness: The arrays on I, whole.
    """

    manifest: dict[str, Any]
    x: Array
    cells: dict[str, Array]
    thickness: dict[str, Array]


def field_names(dim: int, conductivity: Iterable[Iterable[int]]) -> list[str]:
    """The names of the scalar fields: u, the components of q̂, and the given entries of A."""
    return ["u", *(f"q{i}" for i in range(dim)), *(f"a{i}{j}" for i, j in conductivity)]


def write(comm: MPI.Comm, path: Path, archive: Archive) -> None:
    """Write one file. An earlier one at that path stays whole until then. Collective."""
    whole = {f"thickness/{name}": array for name, array in archive.thickness.items()}
    tables = {"nodes": {"x": archive.x}, "cells": archive.cells}
    container.write(comm, path, archive.manifest, whole, tables)


@contextmanager
def read(comm: MPI.Comm, path: Path) -> Iterator[Archive]:
    """Read a file and check its arrays. Collective.

    An error in the block, which must not communicate, is put down to damage, on every rank.
    """
    with container.blamed(comm, path), container.opened(comm, path) as file:
        x = file.share("nodes", "x")
        fields = field_names(x.shape[1] + 1, file.manifest["conductivity"])
        on_cells = ("nodes", "region", "side", "indicator", *fields)
        on_thickness = ("z", "layer", "indicator", *fields)
        archive = Archive(
            file.manifest,
            x,
            {name: file.share("cells", name) for name in on_cells},
            {name: file.whole(f"thickness/{name}") for name in on_thickness},
        )
        _check_meshes(archive, file.row_count("nodes"))
        _check_fields(archive, fields)
    _check_triangulation(comm, path, archive)
    with container.blamed(comm, path):
        yield archive


def _check_numbers(name: str, array: Array, shape: tuple[int, ...]) -> None:
    require(array.dtype == np.float64 and array.shape == shape, f"{name} has the wrong form")
    require(np.isfinite(array).all(), f"{name} is not finite")


def _check_indices(name: str, array: Array, shape: tuple[int, ...], allowed: range) -> None:
    require(array.dtype.kind == "i" and array.shape == shape, f"{name} has the wrong form")
    require(((allowed.start <= array) & (array < allowed.stop)).all(), f"{name} is out of range")


def _check_meshes(archive: Archive, node_count: int) -> None:
    manifest, cells, thickness = archive.manifest, archive.cells, archive.thickness
    dim, count, z_count = archive.x.shape[1], len(cells["nodes"]), len(thickness["layer"])
    require(dim in FACETS, f"its nodes have {dim} coordinates")
    regions, sides = (len(manifest[kind]["piece"]) for kind in ("regions", "sides"))
    _check_numbers("x", archive.x, (len(archive.x), dim))
    _check_indices("nodes", cells["nodes"], (count, dim + 1), range(node_count))
    _check_indices("region", cells["region"], (count,), range(regions))
    _check_indices("side", cells["side"], (count, dim + 1), range(-1, sides))
    _check_numbers("indicator", cells["indicator"], (count,))
    _check_numbers("indicator", thickness["indicator"], (z_count,))
    _check_numbers("z", thickness["z"], (z_count + 1,))
    _check_indices("layer", thickness["layer"], (z_count,), range(len(manifest["layers"])))
    heights, layers = np.diff(thickness["z"]), thickness["layer"]
    require(z_count and heights.min() > 0 and (np.diff(layers) >= 0).all(), "z does not rise")
    for index, layer in enumerate(manifest["layers"]):
        own = heights[layers == index]
        matches = abs(own.sum() - layer["thickness"]) <= 1e-12 * np.abs(thickness["z"]).max()
        require(matches and len(own) >= layer["cells"], "its layers do not match z")


def _check_fields(archive: Archive, names: list[str]) -> None:
    dim, result = archive.x.shape[1], archive.manifest["result"]
    pairs = [[i, j] for i in range(dim + 1) for j in range(i, dim + 1)]
    entries = archive.manifest["conductivity"]
    known = all(entry in pairs for entry in entries) and len(set(names)) == len(names)
    require(known and all([i, i] in entries for i in range(dim + 1)), "A has the wrong entries")
    for name in names:
        terms = archive.cells[name].shape[1]
        modes = {"u": result["rank"], "q": result["flux_rank"], "a": 0}[name[0]]
        require(0 <= modes <= terms, f"{name} has too few terms")
        for arrays, factor_dim in (archive.cells, dim), (archive.thickness, 1):
            factor = arrays[name]
            _check_numbers(name, factor, (len(arrays["indicator"]), terms, factor.shape[2]))
            counts = (polynomial_count(factor_dim, degree) for degree in range(_MAX_DEGREE + 1))
            require(factor.shape[2] in counts, f"{name} has no degree")


def _check_triangulation(comm: MPI.Comm, path: Path, archive: Archive) -> None:
    """dolfinx may crash on cells that are flat, or on a facet that has more than two cells."""
    nodes, dim = archive.cells["nodes"], archive.x.shape[1]
    (vertices,) = fetch(comm, nodes.ravel(), archive.x)
    cells = Simplices(vertices.reshape(-1, dim + 1, dim), nodes[:, 0], np.arange(len(nodes)))
    facets = np.sort(nodes[:, FACETS[dim]]).reshape(-1, dim)
    facets, sides = send(comm, facets[:, 0] % comm.size, facets, archive.cells["side"].ravel())
    with container.blamed(comm, path), np.errstate(over="ignore", invalid="ignore"):
        require(np.isfinite(cells.size).all() and (cells.size > 0).all(), "a cell is flat")
        _, which, counts = np.unique(facets, axis=0, return_inverse=True, return_counts=True)
        neighbours = counts[which.ravel()]
        require((neighbours <= 2).all(), "its cells overlap")
        require((sides[neighbours == 1] >= 0).all(), "a part of its boundary has no label")
        if archive.manifest["version"] == 1:
            require((sides[neighbours == 2] < 0).all(), "a side lies inside it")
