"""A plate from a mesh file."""

import warnings
from collections.abc import Iterable
from pathlib import Path

from mpi4py import MPI

import numpy as np

from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.io.files import PathLike, shared_path
from pgd_fenicsx.io.readers.formats import read_contents, with_facet_tags
from pgd_fenicsx.io.readers.plane import MarkedMesh, marked_mesh
from pgd_fenicsx.mesh.intake import from_first_rank
from pgd_fenicsx.model.plate import Layer, Plate
from pgd_fenicsx.options import real_number
from pgd_fenicsx.parallel import collective, lasting, together


@collective
def read_plate(
    path: PathLike,
    layers: Iterable[Layer],
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    scale: float = 1.0,
    facet_tags: PathLike | None = None,
) -> Plate:
    """A plate on the mesh in a file, whose groups become regions and sides. Collective.

    Args:
        path: A flat mesh from gmsh, Abaqus or ANSYS Fluent, or in XDMF, VTU, MED or another
            format that meshio reads. Rank 0 reads it.
        layers: Bottom to top, from z = 0.
        comm: The ranks that share the mesh.
        scale: Multiplies the file's coordinates, but not the layers' thicknesses.
        facet_tags: A second file, whose groups of facets give the sides.
    """
    comm = lasting(comm)
    source = shared_path(comm, path)
    tags = shared_path(comm, path if facet_tags is None else facet_tags)
    arrays, groups = [], None
    notes: list[str] = []
    with together(comm):
        if real_number("scale", scale) <= 0:
            raise ProblemError(f"scale must be positive, not {scale!r}.")
        if comm.rank == 0:
            whole, notes = _read(source, None if facet_tags is None else tags)
            arrays = [whole.x * float(scale), whole.cells, whole.regions.values, whole.sides.values]
            groups = whole.regions.groups, whole.sides.groups
    regions, sides = comm.bcast(groups)
    plane, (cell_marks, facet_marks) = from_first_rank(comm, arrays, notes)
    return Plate._from_groups(
        plane,
        layers,
        regions={name: np.isin(cell_marks, values) for name, values in regions.items()},
        sides={name: np.isin(facet_marks, values) for name, values in sides.items()},
    )


def _read(path: Path, facet_tags: Path | None) -> tuple[MarkedMesh, list[str]]:
    """The whole mesh, and the readers' warnings, which every rank is to give."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        contents = read_contents(path)
        mesh = marked_mesh(with_facet_tags(contents, facet_tags) if facet_tags else contents)
    return mesh, list(dict.fromkeys(str(warning.message) for warning in caught))
