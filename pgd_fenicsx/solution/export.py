"""Exports the fields on the solid, for ParaView."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np

from pgd_fenicsx.arrays import Array, single_threaded
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.io import vtu
from pgd_fenicsx.io.files import PathLike, relay, replacing, shared_path
from pgd_fenicsx.mesh.meshes import Labels, Meshes
from pgd_fenicsx.mesh.simplices import quadrature
from pgd_fenicsx.parallel import together
from pgd_fenicsx.solution.sampling import Sampling, solid_blocks
from pgd_fenicsx.solution.separable import SolvedFields

# The bytes of a node: its index, its coordinates, two scalars and two vectors.
_NODE_BYTES = 8 * 12

# So few nodes at a time stay in the processor's cache.
_BLOCK_NODES = 40_000

# The arrays of one block by name, each as a list of its components. These broadcast to the shape
# (z cells, cells), followed for data on nodes by (points, z points).
Samples = dict[str, list[Array]]


def export(fields: SolvedFields, path: PathLike) -> None:
    """Write one .vtu file, or a .pvtu file and a .vtu file for each rank. Collective."""
    meshes, comm = fields.meshes, fields.meshes.comm
    target = _with_suffix(shared_path(comm, path))
    single, counts = target.suffix.lower() == ".vtu", comm.allgather(_solid_count(meshes))
    machines = dict(comm.allgather((MPI.Get_processor_name(), _memory())))
    with together(comm):
        cell = _exact_cell(fields)
        if comm.rank == 0:
            memory = _memory() if single else sum(machines.values())
            require_room(sum(counts), _NODE_BYTES * cell.size + 25, memory, _free_space(target))
    with single_threaded():
        if single:
            _write_vtu(comm, fields, counts, target)
        else:
            _write_pvtu(comm, fields, counts, target)


def _with_suffix(path: Path) -> Path:
    if path.suffix.lower() in (".vtu", ".pvtu"):
        return path
    if path.suffix[1:2].isalpha():
        raise ProblemError(f"An export is a .vtu or a .pvtu file, not {path.suffix}. Rename it.")
    return Path(f"{path}.vtu")


def _solid_count(meshes: Meshes) -> int:
    """The number of this rank's cells of ω × I that are solid."""
    z_cells = np.bincount(meshes.z_layers, minlength=len(meshes.layer_names))
    return int((meshes.regions.solid @ z_cells)[meshes.cell_labels].sum())


def _exact_cell(fields: SolvedFields) -> vtu.LagrangeCell:
    """The cell of the lowest degree that holds u and q̂ exactly."""
    dim, scalars = fields.meshes.dim - 1, (fields.temperature, *fields.equilibrated_flux)
    return vtu.lagrange_cell(dim, max(max(scalar.degrees(dim)) for scalar in scalars))


def _memory() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _free_space(path: Path) -> int:
    return shutil.disk_usage(next(p for p in path.resolve().parents if p.exists())).free


def require_room(cells: int, cell_bytes: int, memory: int, disk: int) -> None:
    """Refuse an export that would not fit in the memory, or on the disk."""
    need = cells * cell_bytes
    for room, place in (memory, "memory"), (disk, "free disk space"):
        if need > room:
            raise ProblemError(
                f"An export of {cells:,} cells needs {need / 1e9:,.2f} GB of {place}, and there is "
                f"{room / 1e9:,.2f} GB. Keep the solution with save(), and view it on a coarser "
                "mesh with interpolate(V) or at chosen points with eval()."
            )


def _write_vtu(comm: MPI.Comm, fields: SolvedFields, counts: list[int], path: Path) -> None:
    """In each round every rank samples a block, and rank 0 puts it in that rank's part."""
    starts, ends = np.cumsum([0, *counts[:-1]]), np.cumsum(counts)
    blocks = _sampled_blocks(fields)
    with replacing(comm, path) as file:
        with together(comm):
            grid = _empty_grid(fields, 0 if file is None else sum(counts))
        while (starts < ends).any():
            with together(comm):
                own = next(blocks, None)
            sizes = comm.allgather(0 if own is None else own["layer"][0].size)
            for rank in np.flatnonzero(sizes).tolist():
                samples = relay(comm, rank, own)
                if file is not None:
                    _fill(grid, starts[rank], samples)
            starts += sizes
        with together(comm):
            if file is not None:
                vtu.write(file, grid)


def _write_pvtu(comm: MPI.Comm, fields: SolvedFields, counts: list[int], path: Path) -> None:
    sources = {rank: f"{path.stem}_pieces/{rank}.vtu" for rank, n in enumerate(counts) if n}
    with replacing(comm, path) as file, together(comm):
        if comm.rank in sources:
            _write_vtu(MPI.COMM_SELF, fields, [counts[comm.rank]], path.parent / sources[comm.rank])
        if file is not None:
            file.write(vtu.index(_empty_grid(fields, 0), list(sources.values())))


def _region_numbers(regions: Labels) -> tuple[Array, list[str]]:
    """A number for each label, shared by those with the same names, and the names of each."""
    names = [
        ", ".join(str(name) for name, covers in regions.names.items() if covers[label]) or "(none)"
        for label in range(len(regions))
    ]
    distinct, numbers = np.unique(names, return_inverse=True)
    return numbers, distinct.tolist()


def _empty_grid(fields: SolvedFields, count: int) -> vtu.Grid:
    """Room for some cells. VTK's vectors have three components, also in 2D."""
    cell, meshes = _exact_cell(fields), fields.meshes
    scalar, vector = count * cell.size, (count * cell.size, 3)
    shapes = {"u": scalar, "flux": vector, "equilibrated_flux": vector, "error_density": scalar}
    kinds = {"layer": np.int32, "region": np.int32, "mean_error_density": np.float64}
    return vtu.Grid(
        cell=cell,
        points=np.zeros(vector),
        mirrored=np.zeros(count, dtype=bool),
        point_data={name: np.zeros(shape) for name, shape in shapes.items()},
        cell_data={name: np.zeros(count, dtype=kind) for name, kind in kinds.items()},
        legend={"layer": meshes.layer_names, "region": _region_numbers(meshes.regions)[1]},
    )


def _sampled_blocks(fields: SolvedFields) -> Iterator[Samples]:
    """The arrays of a grid, block by block."""
    meshes, cell = fields.meshes, _exact_cell(fields)
    (x, weights), (z, z_weights) = (quadrature(n, 2 * cell.degree) for n in (meshes.dim - 1, 1))
    on_nodes, in_cells = Sampling(fields, cell.reference, cell.z_reference), Sampling(fields, x, z)
    regions, _ = _region_numbers(meshes.regions)
    for block in solid_blocks(meshes, max(1, _BLOCK_NODES // cell.size)):
        flux, equilibrated, density = on_nodes.fluxes(block)
        *_, inner_density = in_cells.fluxes(block)
        means = inner_density.reshape(len(block), -1) @ np.outer(weights, z_weights).ravel()
        shape = len(block.z_cells), len(block.cells)
        yield {
            "points": on_nodes.coordinates(block),
            "u": [on_nodes.temperature(block)],
            "flux": flux,
            "equilibrated_flux": equilibrated,
            "error_density": [density],
            "mirrored": [meshes.cells.determinant[block.cells] < 0],
            "layer": [np.broadcast_to(meshes.z_layers[block.z_cells, None], shape)],
            "region": [regions[meshes.cell_labels[block.cells]]],
            "mean_error_density": [means.reshape(shape)],
        }


def _fill(grid: vtu.Grid, start: int, samples: Samples) -> None:
    """Put a block's samples into a grid, from a given cell on."""
    cell, cells = grid.cell, samples["layer"][0].shape
    for arrays, in_cell in (
        ({"points": grid.points, **grid.point_data}, (len(cell.reference), cell.degree + 1)),
        ({"mirrored": grid.mirrored, **grid.cell_data}, ()),
    ):
        for name, array in arrays.items():
            rows = array.reshape(len(grid.mirrored), -1)[start : start + np.prod(cells)]
            for column, component in enumerate(samples[name]):
                rows.reshape(*cells, *in_cell, -1)[..., column] = component
