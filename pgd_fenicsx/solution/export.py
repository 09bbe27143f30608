"""Exports the fields on the whole plate, a piece at a time."""

import os
import shutil
from itertools import product
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from mpi4py import MPI

from pgd_fenicsx.arrays import chunks, single_threaded
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.io.files import PathLike, relay, replacing, shared_path
from pgd_fenicsx.parallel import together
from pgd_fenicsx.solution import vtu
from pgd_fenicsx.solution.separable import SolvedFields

_PIECE_NODES = 200_000


def export(fields: SolvedFields, path: PathLike) -> None:
    """Write one .vtu file, or a .pvtu file and a .vtu file for each rank. Collective."""
    comm = fields.meshes.comm
    target = _with_suffix(shared_path(comm, path))
    with together(comm):
        cell = vtu.lagrange_cell(fields)
    memory = sum(dict(comm.allgather((MPI.Get_processor_name(), _memory()))).values())
    with together(comm):
        if comm.rank == 0:
            require_room(fields.meshes.counts, cell.bytes, memory, _free_space(target))
    with single_threaded():
        if target.suffix.lower() == ".vtu":
            _write_vtu(comm, fields, cell, target)
        else:
            _write_pvtu(comm, fields, cell, target)


def _with_suffix(path: Path) -> Path:
    if path.suffix.lower() in (".vtu", ".pvtu"):
        return path
    if path.suffix[1:2].isalpha():
        raise ProblemError(f"An export is a .vtu or a .pvtu file, not {path.suffix}. Rename it.")
    return Path(f"{path}.vtu")


def _memory() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _free_space(path: Path) -> int:
    return shutil.disk_usage(next(p for p in path.resolve().parents if p.exists())).free


def require_room(counts: tuple[int, int], cell_bytes: int, memory: int, disk: int) -> None:
    """Writing takes little memory, but a file that ParaView cannot load is of no use."""
    size = counts[0] * counts[1] * cell_bytes
    # At worst the data does not compress, and base64 adds a third.
    for need, room, place in ((size, memory, "memory"), (size * 4 / 3, disk, "free disk space")):
        if need > room:
            raise ProblemError(
                f"An export of {counts[0]} × {counts[1]} cells needs {need / 1e9:,.2f} GB of "
                f"{place}, and there is {room / 1e9:,.2f} GB. Keep the solution with save(), and "
                "view it on a coarser mesh with interpolate(V) or at chosen points with eval()."
            )


def _write_vtu(comm: MPI.Comm, fields: SolvedFields, cell: vtu.LagrangeCell, path: Path) -> None:
    """In each round every rank makes a piece, and rank 0 appends them one after another."""
    count, z_count = len(fields.meshes.cells), fields.meshes.counts[1]
    room = _PIECE_NODES // cell.size
    pieces = list(product(chunks(count, max(1, room // z_count)), chunks(z_count, room)))
    totals, ending = comm.allgather(len(pieces)), b""
    with replacing(comm, path) as file:
        for number in range(max(totals)):
            with together(comm):
                own = vtu.document(fields, cell, *pieces[number]) if number < len(pieces) else None
            for rank in (rank for rank, total in enumerate(totals) if number < total):
                text = relay(comm, rank, own)
                with together(comm):
                    if file is not None:
                        start = text.index(b"<Piece ") if ending else 0
                        end = text.rindex(b"</UnstructuredGrid>")
                        file.write(text[start:end])
                        ending = text[end:]
        with together(comm):
            if file is not None:
                file.write(ending)


def _write_pvtu(comm: MPI.Comm, fields: SolvedFields, cell: vtu.LagrangeCell, path: Path) -> None:
    source = f"{path.stem}_pieces/{comm.rank}.vtu" if len(fields.meshes.cells) else None
    sources = [name for name in comm.allgather(source) if name]
    with replacing(comm, path) as file, together(comm):
        if source:
            _write_vtu(MPI.COMM_SELF, fields, cell, path.parent / source)
        if file is not None:
            file.write(_index(sources))


def _index(sources: list[str]) -> bytes:
    root = Element("VTKFile", type="PUnstructuredGrid", version="1.0")
    grid = SubElement(root, "PUnstructuredGrid", GhostLevel="0")
    points, cells = SubElement(grid, "PPointData", Scalars="u"), SubElement(grid, "PCellData")
    for name, width in vtu.POINT_DATA.items():
        SubElement(points, "PDataArray", type="Float64", Name=name, NumberOfComponents=str(width))
    for name, kind in vtu.CELL_DATA.items():
        SubElement(cells, "PDataArray", type=kind, Name=name)
    SubElement(SubElement(grid, "PPoints"), "PDataArray", type="Float64", NumberOfComponents="3")
    for source in sources:
        SubElement(grid, "Piece", Source=source)
    ElementTree.indent(root)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True)
