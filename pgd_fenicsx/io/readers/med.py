"""Reads MED, the HDF5 format of Salome. Each entity has a family, which lists its groups.

meshio's reader does not serve: it fails on a family without groups and on nine-node cells.
"""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.io.files import optional
from pgd_fenicsx.io.readers.contents import (
    LINE,
    POINT,
    QUADRILATERAL,
    TRIANGLE,
    VOLUME_MESH,
    Contents,
    Elements,
    in_space,
    rows_by_value,
)
from pgd_fenicsx.io.readers.streams import decoded
from pgd_fenicsx.io.readers.xdmf_arrays import hdf5_array
from pgd_fenicsx.mesh.meshes import Name

# A type of element is a shape's two letters, then its number of nodes.
_CORNERS = {"PO": POINT, "SE": LINE, "TR": TRIANGLE, "QU": QUADRILATERAL}


def read_med(path: Path) -> Contents:
    """The nodes and the elements, with their groups and the numbers of their families."""
    with optional("h5py", "Reading a MED file").File(path, "r") as file:
        if len(file["ENS_MAA"]) != 1:
            raise ProblemError(f"{path} holds {len(file['ENS_MAA'])} meshes. Export only one.")
        ((name, mesh),) = file["ENS_MAA"].items()
        step = mesh if "NOE" in mesh else mesh[min(mesh)]
        families = step["FAS"] if "FAS" in step else file["FAS"][name]
        points = hdf5_array(step["NOE/COO"]).reshape(int(mesh.attrs["ESP"]), -1).T
        node_groups, node_sets = _groups(families.get("NOEUD", {})), defaultdict(list)
        for family, rows in _members(step["NOE"], len(points)).items():
            for group in node_groups.get(family, ()):
                node_sets[group].append(rows)
        blocks = list(_elements(step["MAI"], _groups(families.get("ELEME", {}))))
    return Contents(in_space(points), blocks, {n: np.concatenate(r) for n, r in node_sets.items()})


def _groups(families: Any) -> dict[int, tuple[Name, ...]]:
    """The names of the groups of each family."""
    groups: dict[int, tuple[Name, ...]] = {}
    for key in families:
        names = hdf5_array(families[key]["GRO/NOM"]) if "GRO" in families[key] else np.zeros(0)
        # Each name is padded to 80 bytes.
        padded = [row.tobytes() for row in names.astype(np.uint8).reshape(-1, 80)]
        groups[int(families[key].attrs["NUM"])] = tuple(decoded(p.strip(b"\0 ")) for p in padded)
    return groups


def _members(entities: Any, count: int) -> dict[int, Array]:
    """The rows of the entities in each family."""
    families = hdf5_array(entities["FAM"]) if "FAM" in entities else np.zeros(count, dtype=int)
    return rows_by_value(families.reshape(count))


def _elements(kinds: Any, groups: dict[int, tuple[Name, ...]]) -> Iterator[Elements]:
    for kind in kinds:
        if kind in ("POG", "POG2"):
            raise ProblemError("The mesh has polygons. Split them into triangles.")
        if kind[:2] not in _CORNERS or not kind[2:].isdigit():
            raise ProblemError(VOLUME_MESH)
        nodes = hdf5_array(kinds[kind]["NOD"]).astype(np.int64).reshape(int(kind[2:]), -1).T - 1
        block = Elements(_CORNERS[kind[:2]], nodes)
        for family, rows in _members(kinds[kind], len(nodes)).items():
            # A family's number matters to a user only where it has no names.
            yield block.subset(rows, *(groups.get(family) or ((family,) if family else ())))
