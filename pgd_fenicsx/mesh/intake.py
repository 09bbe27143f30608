"""Copies any flat dolfinx mesh into a Plane of straight intervals or triangles."""

from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh

from pgd_fenicsx import compat
from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError, warn
from pgd_fenicsx.mesh.plane import Carrier, Plane
from pgd_fenicsx.mesh.topology import owned_cells
from pgd_fenicsx.parallel import Layout, anywhere, bounding_box, lasting, total

# The two ways to split a quadrilateral: the corners of the halves, and the quadrilateral's facet
# that each facet of a half is; -1 is the diagonal.
_HALVES = np.array([[[0, 1, 3], [0, 2, 3]], [[0, 1, 2], [3, 1, 2]]])
_FACETS_OF_HALVES = np.array([[[2, -1, 0], [3, -1, 1]], [[-1, 1, 0], [-1, 3, 2]]])


@dataclass(frozen=True)
class Intake:
    """The user's mesh and the plate's copy of it. Each cell of the copy stays on its rank.

    Attributes:
        mesh: The user's mesh.
        carrier: Its owned cells, in the plate's coordinates.
        plane: The copy.
        cells: For each cell of the copy, the user's cell that it is, or is half of.
        facets: For each facet of each cell of the copy, which facet of that cell it is, or -1.
        box: The lowest and the highest of the mesh's three coordinates.
        as_given: Whether the user's mesh is itself fit to be shown as the plate's.
    """

    mesh: Mesh
    carrier: Carrier
    plane: Plane
    cells: Array
    facets: Array
    box: Array
    as_given: bool

    @property
    def precision(self) -> float:
        """The relative rounding of the user's coordinates."""
        return float(np.finfo(self.mesh.geometry.x.dtype).eps)


def take_in(mesh: Mesh) -> Intake:
    """Check and copy a mesh, so that neither its ghosts nor a later change to it can matter."""
    _check_kind(mesh)
    comm, dim = lasting(mesh.comm), mesh.topology.dim
    layout = Layout(comm, mesh.geometry.index_map())
    x = mesh.geometry.x.astype(np.float64)
    box = _finite_box(comm, x)
    rounding = 4 * np.finfo(mesh.geometry.x.dtype).eps * np.abs(box).max(axis=0)
    axes = _plane_axes(box[1] - box[0], rounding, dim)
    x = np.ascontiguousarray(x[:, axes])
    nodes = compat.geometry_dofmap(mesh)[: owned_cells(mesh)]
    corners = nodes[:, : len(basix.topology(mesh.basix_cell())[0])]
    carrier = Carrier(x[corners], axes)
    carrier.remember(mesh)
    if compat.geometry_degree(mesh) > 1:
        _warn_if_curved(mesh, x[nodes], rounding.max())

    simplices, cells, facets = _as_simplices(corners, carrier.vertices)
    plane = Plane(comm, layout.global_indices[simplices], x[: layout.owned], balance=False)
    if plane.mesh.topology.index_map(0).size_global > mesh.topology.index_map(0).size_global:
        raise ProblemError(
            "Some vertices of the mesh lie in two places at once, as in a periodic mesh. A plate "
            "has no periodic conditions: give the mesh as it was before its ends were joined."
        )
    cells, facets = plane.follow(cells, facets)
    as_given = nodes.shape[1] == dim + 1 and mesh.geometry.dim == dim
    as_given &= mesh.geometry.x.dtype == np.float64 and mesh.ufl_domain() is not None
    if as_given:
        rows = np.empty_like(cells)
        rows[cells] = np.arange(len(cells))
        plane.show_as(mesh, carrier, rows)
    return Intake(mesh, carrier, plane, cells, facets, box, as_given)


def adopt(plane: Plane) -> Intake:
    """Take a plane that the package has made itself, which needs no copy."""
    mesh, (count, corners, _) = plane.mesh, plane.vertices.shape
    return Intake(
        mesh,
        plane.carrier,
        plane,
        cells=np.arange(count),
        facets=np.broadcast_to(np.arange(corners), (count, corners)),
        box=_finite_box(plane.comm, mesh.geometry.x),
        as_given=False,
    )


def _finite_box(comm: MPI.Comm, x: Array) -> Array:
    if anywhere(comm, not np.isfinite(x).all()):
        raise ProblemError("The mesh has coordinates that are NaN or infinite.")
    return bounding_box(comm, x)


def _check_kind(mesh: Mesh) -> None:
    if not isinstance(mesh, Mesh):
        raise ProblemError(
            f"A plate needs a dolfinx Mesh, not {mesh!r}. For a file use read_plate."
        )
    if mesh.topology.dim not in (1, 2):
        kind = "a volume mesh" if mesh.topology.dim else "a mesh of points"
        raise ProblemError(f"This is {kind}. Give the mesh of the plate's plane, and layers.")
    if mesh.topology.index_map(mesh.topology.dim).size_global == 0:
        raise ProblemError("The mesh has no cells.")


def _plane_axes(spans: Array, rounding: Array, dim: int) -> Array:
    """The `dim` axes along which the mesh extends, the first ones if there is a choice."""
    extended = spans > np.maximum(1e-12 * spans.max(), rounding)
    if extended.sum() > dim:
        space = "a coordinate axis" if dim == 1 else "a coordinate plane"
        raise ProblemError(f"The mesh is not parallel to {space}. Turn it so that it is.")
    return np.sort(np.argsort(~extended, kind="stable")[:dim])


def _warn_if_curved(mesh: Mesh, nodes: Array, rounding: float) -> None:
    """Warn if `nodes`, of shape (cells, nodes, coordinates), lie off the straight cells."""
    cell, variant = mesh.basix_cell(), basix.LagrangeVariant(compat.geometry_variant(mesh))
    curved = basix.create_element(
        basix.ElementFamily.P, cell, compat.geometry_degree(mesh), variant
    )
    straight = basix.create_element(basix.ElementFamily.P, cell, 1)
    weights = straight.tabulate(0, curved.points)[0, :, :, 0]
    corners = nodes[:, : weights.shape[1]]
    offsets = np.abs(nodes - weights @ corners).max(axis=(1, 2))
    sizes = np.ptp(corners, axis=1).max(axis=1)
    count = int(total(mesh.comm, np.count_nonzero(offsets > 1e-6 * sizes + rounding)))
    if count:
        warn(
            f"The mesh has {count} curved cell(s), whose nodes lie up to "
            f"{total(mesh.comm, offsets.max(initial=0), MPI.MAX):.3g} off the straight ones. The "
            "plate takes cells by their corners, and the bounds hold for that shape."
        )


def _as_simplices(corners: Array, vertices: Array) -> tuple[Array, Array, Array]:
    """The nodes of the simplices, and for each its cell and the cell's facets that it has."""
    cells = np.arange(len(corners))
    if corners.shape[1] < 4:
        return corners, cells, np.broadcast_to(np.arange(corners.shape[1]), corners.shape)
    # Cut along the diagonal 0–3, unless it runs outside a cell that is not convex.
    a, b, c = ((vertices[:, i] - vertices[:, 0]).T for i in (1, 3, 2))
    outside = np.sign(a[0] * b[1] - a[1] * b[0]) * np.sign(b[0] * c[1] - b[1] * c[0]) <= 0
    cut, cells = outside.astype(int), np.repeat(cells, 2)
    halves = corners[cells[:, None], _HALVES[cut].reshape(-1, 3)]
    return halves, cells, _FACETS_OF_HALVES[cut].reshape(-1, 3)


def from_first_rank(
    comm: MPI.Comm, arrays: list[Array], notes: list[str]
) -> tuple[Plane, list[Array]]:
    """Share out a mesh that rank 0 holds, and give its notes as warnings on every rank.

    `arrays` are the nodes, the cells, and any arrays with a row for each cell. Those are returned
    for the plane's owned cells. The other ranks' arguments are ignored.
    """
    empty, notes = comm.bcast(([array[:0] for array in arrays], notes))
    for note in notes:
        warn(note)
    x, cells, *columns = empty if comm.rank else arrays
    plane = Plane(comm, cells, x)
    return plane, plane.follow(*columns)
