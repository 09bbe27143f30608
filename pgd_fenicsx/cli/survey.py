"""What is read off a solution without an adjoint solve, and so without a certificate."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.problem import BOUNDARY, Kind
from pgd_fenicsx.data.projection import Projector
from pgd_fenicsx.mesh.meshes import Meshes, Zone
from pgd_fenicsx.mesh.simplices import polynomials, quadrature
from pgd_fenicsx.model.diffusion import Diffusion
from pgd_fenicsx.model.parts import Part
from pgd_fenicsx.model.reading import entries
from pgd_fenicsx.parallel import total
from pgd_fenicsx.plot.patches import lattice
from pgd_fenicsx.solution.sampling import Sampling, solid_blocks
from pgd_fenicsx.solution.separable import Separable, SolvedFields
from pgd_fenicsx.solution.solution import Solution

# The hottest point is sought on a lattice that divides each edge of each cell into so many parts.
_PARTS = 6


@dataclass(frozen=True)
class HottestPoint:
    temperature: float
    point: tuple[float, ...]
    layer: str


def hottest_point(solution: Solution) -> HottestPoint:
    """The highest value of u_m on a lattice of points in every solid cell. Collective."""
    fields, meshes = solution._fields, solution._fields.meshes
    reference, z_reference = (lattice(corners, _PARTS)[0][:, 1:] for corners in (meshes.dim, 2))
    sampling, found = Sampling(fields, reference, z_reference), []
    for block in solid_blocks(meshes, 5000):
        u = sampling.temperature(block)
        where = np.unravel_index(u.argmax(), u.shape)
        point = (float(np.broadcast_to(x, u.shape)[where]) for x in sampling.coordinates(block))
        layer = meshes.layer_names[meshes.z_layers[block.z_cells[where[0]]]]
        found.append(HottestPoint(float(u[where]), tuple(point), layer))
    everywhere = (each for own in meshes.comm.allgather(found) for each in own)
    return max(everywhere, key=lambda each: each.temperature)


def imposed_heat(problem: Diffusion) -> dict[Zone, Array]:
    """The heat that sources and given fluxes put into each entry of each zone's table."""
    projector = Projector(problem.plate._meshes)
    return {
        zone: projector.integrals(problem._load.heat[zone], zone)[0]
        for zone in (Zone.VOLUME, *BOUNDARY)
    }


def exchanged_heat(
    problem: Diffusion, solution: Solution, titles: Mapping[Part, str]
) -> dict[str, float]:
    """The net heat that enters by convection or at a fixed temperature, by title. Collective.

    It is that of the equilibrated flux q̂, so it balances the imposed heat.
    """
    fields, imposed = solution._fields, imposed_heat(problem)
    inflow = {Zone.FACES: _face_inflow(fields), Zone.SIDES: _side_inflow(fields)}
    heat: dict[str, float] = {}
    for entry in entries(fields.meshes, titles, "boundary", BOUNDARY):
        mask = entry.mask & (problem._medium.kinds[entry.zone] != Kind.NEUMANN)
        if mask.any():
            own = (inflow[entry.zone] - imposed[entry.zone])[mask].sum()
            heat[entry.value] = heat.get(entry.value, 0.0) + float(own)
    return heat


def heated_faces(problem: Diffusion) -> list[tuple[str, str]]:
    """The layer and the face, "top" or "bottom", of each face to draw.

    These are the faces with imposed heat, the tops of layers with a source, and the faces of wider
    layers that those are mounted on. Without any, they are the faces with a fixed temperature or
    convection, or else the top.
    """
    meshes, imposed = problem.plate._meshes, imposed_heat(problem)
    heated = imposed[Zone.FACES].any(axis=0)
    # Heat on an interface is kept on the top of the lower layer. Draw it on the upper one.
    solid, sources = meshes.regions.solid, imposed[Zone.VOLUME] != 0
    covered = np.pad(solid[:, 1:], ((0, 0), (0, 1)))
    heated[1::2] = (imposed[Zone.FACES][:, 1::2] * ~covered).any(axis=0)
    heated[2::2] |= (imposed[Zone.FACES][:, 1::2] * covered).any(axis=0)[:-1]
    heated[1::2] |= sources.any(axis=0)
    lower, upper = solid[:, :-1], solid[:, 1:]
    heated[1:-1:2] |= (lower & sources[:, 1:]).any(axis=0) & (lower & ~upper).any(axis=0)
    heated[2::2] |= (upper & sources[:, :-1]).any(axis=0) & (upper & ~lower).any(axis=0)
    columns = np.flatnonzero(heated)
    if not len(columns):
        columns = np.flatnonzero((problem._medium.kinds[Zone.FACES] != Kind.NEUMANN).any(axis=0))
    chosen = columns.tolist() or [len(heated) - 1]
    return [(meshes.layer_names[i // 2], "top" if i % 2 else "bottom") for i in chosen]


def _sums(labels: Array, count: int, rows: Array) -> Array:
    sums = np.zeros((count, rows.shape[1]))
    np.add.at(sums, labels, rows)
    return sums


def _face_inflow(fields: SolvedFields) -> Array:
    """∫ q̂·n on the bottom and the top of each layer, by label."""
    meshes, across = fields.meshes, fields.equilibrated_flux[-1]
    integrals = across.in_plane[:, :, 0] * meshes.cells.size[:, None]
    plane = total(meshes.comm, _sums(meshes.cell_labels, len(meshes.regions), integrals))
    ends = across.thickness @ polynomials(across.degrees(meshes.dim - 1)[1], np.eye(2)[:, 1:])
    layers = np.arange(len(meshes.layer_names))
    lowest = np.searchsorted(meshes.z_layers, layers)
    highest = np.searchsorted(meshes.z_layers, layers, side="right") - 1
    outward = np.stack([-ends[lowest, :, 0], ends[highest, :, 1]], axis=1)
    return plane @ outward.reshape(2 * len(layers), -1).T


def _side_inflow(fields: SolvedFields) -> Array:
    """∫ q̂·n on each layer's vertical faces, by label."""
    meshes = fields.meshes
    facets, line = meshes.boundary, meshes.thickness_cells
    inflow = np.zeros(meshes.table_shape(Zone.SIDES))
    for along, normal in zip(fields.equilibrated_flux, _normals(meshes).T, strict=False):
        integrals = _facet_means(meshes, along) * (normal * facets.size)[:, None]
        heights = along.thickness[:, :, 0] * line.size[:, None]
        inflow += (
            _sums(facets.labels, inflow.shape[0], integrals)
            @ _sums(meshes.z_layers, inflow.shape[1], heights).T
        )
    return total(meshes.comm, inflow)


def _normals(meshes: Meshes) -> Array:
    """The outward unit normal of each boundary facet or wall, in the plane."""
    ends = meshes.boundary.vertices
    normals = ends[:, 0] - meshes.cells.vertices[meshes.boundary.cells].mean(axis=1)
    if meshes.dim == 3:
        across = (ends[:, 1] - ends[:, 0])[:, ::-1] * [1, -1]
        normals = across * np.sign((across * normals).sum(axis=1, keepdims=True))
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _facet_means(meshes: Meshes, scalar: Separable) -> Array:
    """The mean of each in-plane factor on each boundary facet or wall."""
    facets, (degree, _) = meshes.boundary, scalar.degrees(meshes.dim - 1)
    means = np.zeros((len(facets), scalar.in_plane.shape[1]))
    for point, weight in zip(*quadrature(meshes.dim - 2, degree), strict=True):
        x = np.array([1 - point.sum(), *point]) @ facets.vertices
        table = polynomials(degree, meshes.cells[facets.cells].pull_back(x))
        means += weight * np.einsum("nip,pn->ni", scalar.in_plane[facets.cells], table)
    return means
