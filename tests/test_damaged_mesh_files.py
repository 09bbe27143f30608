"""A damaged copy of a mesh file gives a ProblemError or the right plate.

The copies are read in a process with little time and memory: this file, run as a script.
"""

import random
import re
import resource
import subprocess
import sys
import warnings
from pathlib import Path

import meshio
import numpy as np
import pytest
from mesh_files import (
    ABAQUS,
    FLUENT,
    LAYERS,
    POINTS,
    QUADS,
    TRIANGLES,
    Model,
    gmsh_bytes,
    sizes,
)

import pgd_fenicsx as pgd

COPIES = 40
IN_SPACE = np.pad(POINTS, ((0, 0), (0, 1)))


def samples(folder):
    entities = [("line", [[0, 3]], [1]), ("triangle", TRIANGLES, [2]), ("quad", QUADS, [3])]
    model = Model(IN_SPACE.tolist(), entities, {(1, 1): "left", (2, 2): "copper"})
    files = {"a.inp": ABAQUS, "fluent.msh": FLUENT}
    for version in "2.2", "4.1":
        for binary in False, True:
            # Memory must follow the size of the file, and not that of its tags.
            files[f"{version}{binary}.msh"] = gmsh_bytes(model, version, binary, first=2 * 10**9)
    for name, data in files.items():
        (folder / name).write_bytes(data)
    cells, tags = [("triangle", TRIANGLES), ("quad", QUADS)], {"cell_tags": [[2, 2], [3]]}
    options = {"a.vtu": {}, "a.med": {}, "meshio.msh": {}, "a.xdmf": {"data_format": "XML"}}
    options["text.vtu"] = {"binary": False}
    for name, chosen in options.items():
        meshio.Mesh(IN_SPACE, cells, cell_data=tags).write(folder / name, **chosen)
    return [folder / name for name in [*files, *options]]


def damaged(data, draw):
    """A copy, and whether its damage can be told from a change that was meant."""
    lines, at = data.splitlines(keepends=True), draw.randrange(len(data))
    line, number = draw.randrange(len(lines)), draw.choice(list(re.finditer(rb"\d+", data)))
    huge = draw.choice([b"-1", b"4000000000", b"9" * 18, b"9" * 30])
    return draw.choice(
        [
            (data[:at], True),
            (b"".join(lines[:line] + lines[line + 1 :]), True),
            (b"".join(lines[: line + 1] + lines[line:]), True),
            (data[: number.start()] + huge + data[number.end() :], False),
            (data[:at] + draw.randbytes(2) + data[at + 2 :], False),
        ]
    )


def read_damaged_copies(folder, copies):
    for path in samples(folder):
        data, draw, refused = path.read_bytes(), random.Random(path.name), 0
        right = sizes(pgd.read_plate(path, LAYERS))
        for _ in range(copies):
            copy, evident = damaged(data, draw)
            path.write_bytes(copy)
            try:
                found = sizes(pgd.read_plate(path, LAYERS))
            except pgd.ProblemError:
                refused += 1
                continue
            # Abaqus files state no counts, so one that lacks a line is just another mesh.
            if evident and path.suffix != ".inp":
                for mine, whole in zip(found, right, strict=True):
                    assert None in mine and mine.items() <= whole.items(), copy
        assert refused > copies / 4, path


@pytest.mark.serial
def test_damaged_copies_are_refused_or_right(tmp_path):
    run = subprocess.run(
        [sys.executable, __file__, tmp_path, str(COPIES)], capture_output=True, timeout=120
    )
    assert run.returncode == 0, run.stderr.decode()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
    read_damaged_copies(Path(sys.argv[1]), int(sys.argv[2]))
