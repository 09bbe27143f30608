"""Tells a mesh file's format, and reads it together with any file of facet tags."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.io.files import reading
from pgd_fenicsx.io.readers.abaqus import read_abaqus
from pgd_fenicsx.io.readers.ansys import read_ansys
from pgd_fenicsx.io.readers.contents import Contents
from pgd_fenicsx.io.readers.gmsh import read_gmsh
from pgd_fenicsx.io.readers.med import read_med
from pgd_fenicsx.io.readers.streams import unmarked
from pgd_fenicsx.io.readers.through_meshio import meshio_format, read_other, read_vtu
from pgd_fenicsx.io.readers.xdmf import read_xdmf

_HEAD_BYTES = 2**16

# How far apart, relative to the mesh's size, two files may put the same node.
_SAME_PLACE = 1e-6

_REMEDIES = {
    ".geo": "A script is never run: mesh it with gmsh -2, and read the .msh file.",
    ".h5": "Give the .xdmf file that goes with it.",
    ".msh": "It is damaged, or in gmsh's format 1. Save it again (gmsh -format msh41).",
}


def read_contents(path: Path, mesh_points: Array | None = None) -> Contents:
    """What a file holds. A file of tags that lists no nodes is on `mesh_points`."""
    with reading(path, "a mesh file"):
        contents = _read_by_format(path, mesh_points)
    contents.require_listed_nodes()
    return contents


def _read_by_format(path: Path, mesh_points: Array | None) -> Contents:
    with path.open("rb") as file:
        head, suffix = unmarked(file.read(_HEAD_BYTES)), path.suffix.lower()
    if not head.strip():
        raise ProblemError(f"{path} is empty. Write or copy it again.")
    if b"$MeshFormat" in head:
        return read_gmsh(path)
    if b"<Xdmf" in head or suffix in (".xdmf", ".xmf"):
        return read_xdmf(path, mesh_points)
    if b"UnstructuredGrid" in head or suffix == ".vtu":
        return read_vtu(path)
    if re.match(rb"\s*\(\s*\d+[\s(]", head):
        return read_ansys(path)
    if suffix == ".inp":
        return read_abaqus(path)
    if suffix in (".med", ".rmed"):
        return read_med(path)
    if suffix not in _REMEDIES and (module := meshio_format(path)):
        return read_other(path, module)
    remedy = _REMEDIES.get(suffix, "Give it its format's usual extension, or convert it with gmsh.")
    raise ProblemError(f"{path} is neither a gmsh mesh nor in a format that meshio reads. {remedy}")


def with_facet_tags(mesh: Contents, path: Path) -> Contents:
    """The mesh, with the groups of facets in another file in place of its own."""
    tags = read_contents(path, mesh.points)
    facets = [block for block in tags.blocks if block.dim == mesh.dim - 1 and block.groups]
    if not facets:
        raise ProblemError(
            f"{path} holds no tagged {'lines' if mesh.dim == 2 else 'points'}, so it cannot give "
            "the facet tags. Check that the two files are not swapped."
        )
    if not np.array_equal(tags.points, mesh.points):
        rows = _same_nodes(mesh, tags.points)
        facets = [replace(block, nodes=rows[block.nodes[:, : block.corners]]) for block in facets]
        if any((block.nodes < 0).any() for block in facets):
            raise ProblemError(
                f"The nodes in {path} do not match those of the mesh one to one. Write both files "
                "from the same mesh."
            )
    return Contents(mesh.points, [b for b in mesh.blocks if b.dim == mesh.dim] + facets)


def _same_nodes(mesh: Contents, points: Array) -> Array:
    """For each point, the one node of the mesh's cells at that place, or -1."""
    used = np.unique(np.concatenate([b.nodes.ravel() for b in mesh.blocks if b.dim == mesh.dim]))
    nodes = mesh.points[used]
    if not (np.isfinite(nodes).all() and np.isfinite(points).all()):
        raise ProblemError("The mesh has coordinates that are NaN or infinite.")
    # One file may have dropped a constant z that the other keeps.
    axes = slice(3 if np.ptp(nodes[:, 2]) else 2)
    distances, nearest = KDTree(nodes[:, axes]).query(points[:, axes], k=2)
    close = distances[:, 0] <= _SAME_PLACE * np.ptp(nodes, axis=0).max()
    return np.where(close & (10 * distances[:, 0] < distances[:, 1]), used[nearest[:, 0]], -1)
