"""A plate from a mesh file."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.io.elements import Elements, marked_mesh
from pgd_fenicsx.io.files import PathLike, reading, shared_path
from pgd_fenicsx.io.gmsh import read_gmsh, unmarked
from pgd_fenicsx.io.xdmf import read_xdmf
from pgd_fenicsx.mesh.meshes import Labels, Name
from pgd_fenicsx.mesh.topology import cell_entities, follow_cells, simplex_mesh
from pgd_fenicsx.model.plate import Layer, Plate
from pgd_fenicsx.options import real_number
from pgd_fenicsx.parallel import collective, together

_HEAD_BYTES = 2**16


@collective
def read_plate(
    path: PathLike, layers: Iterable[Layer], *, comm: MPI.Comm = MPI.COMM_WORLD, scale: float = 1.0
) -> Plate:
    """A plate on the mesh in a file, whose groups become regions and sides. Collective.

    Args:
        path: A gmsh file of format 2.2 or 4.1, or an XDMF file. Rank 0 reads it.
        layers: Bottom to top, from z = 0.
        comm: The ranks that share the mesh.
        scale: Multiplies the file's coordinates, but not the layers' thicknesses.
    """
    source, arrays, groups = shared_path(comm, path), [], None
    with together(comm):
        if real_number("scale", scale) <= 0:
            raise ProblemError(f"scale must be positive, not {scale!r}.")
        if comm.rank == 0:
            whole = marked_mesh(*_read(source))
            arrays = [whole.x * float(scale), whole.cells, whole.regions.values, whole.sides.values]
            groups = whole.regions.groups, whole.sides.groups
    empty, (regions, sides) = comm.bcast(([array[:0] for array in arrays], groups))
    x, cells, *marks = arrays or empty
    mesh = simplex_mesh(comm, cells, x)
    cell_marks, facet_marks = follow_cells(mesh, *marks)
    dim = mesh.topology.dim
    plate = Plate(
        mesh,
        layers,
        cell_tags=_tags(mesh, dim, np.arange(len(cell_marks)), cell_marks),
        facet_tags=_tags(mesh, dim - 1, cell_entities(mesh, dim - 1), facet_marks),
    )
    # MeshTags hold one value an entity, so overlapping groups are put together from the marks.
    meshes = plate._meshes
    named = replace(
        meshes, regions=_named(meshes.regions, regions), sides=_named(meshes.sides, sides)
    )
    return Plate._on(named, plate.layers)


def _read(path: Path) -> tuple[Array, list[Elements]]:
    with reading(path, "a mesh file"):
        with path.open("rb") as file:
            head = unmarked(file.read(_HEAD_BYTES))
        if not head.strip():
            raise ProblemError(f"{path} is empty. Write or copy it again.")
        if b"$MeshFormat" in head:
            return read_gmsh(path)
        if b"<Xdmf" in head:
            return read_xdmf(path)
    remedies = {
        ".geo": "A script is never run: mesh it with gmsh -2, and read the .msh file.",
        ".h5": "Give the .xdmf file that goes with it.",
    }
    remedy = remedies.get(path.suffix.lower(), "Convert it with gmsh or meshio.")
    raise ProblemError(f"{path} is neither a gmsh mesh (format 2.2 or 4.1) nor XDMF. {remedy}")


def _tags(mesh: Mesh, dim: int, entities: Array, marks: Array) -> MeshTags:
    indices, first = np.unique(entities, return_index=True)
    return meshtags(mesh, dim, indices.astype(np.int32), marks.ravel()[first])


def _named(by_mark: Labels, groups: dict[Name, Array]) -> Labels:
    """The groups in place of the marks. Those that cover nothing (interior lines) are dropped."""
    names = {}
    for name, marks in groups.items():
        covers = [by_mark.names[mark] for mark in marks.tolist() if mark in by_mark.names]
        if covers:
            names[name] = np.any(covers, axis=0)
    return Labels(names, by_mark.piece)
