"""Damaged copies of saved solutions give a ProblemError or the right solution."""

import faulthandler
import io
import json
import resource
import tracemalloc
import zipfile

import numpy as np
import pytest
from file_cases import stack
from mesh_files import written
from test_archive import VERSION_1, assert_same, members, npy, zipped

import pgd_fenicsx as pgd

POINTS = [[2.0, 0.5, 0.05], [0.2, 1.5, 0.02], [1.5, 1.2, 0.3], [2.9, 1.9, 0.35]]

ODD_VALUES = [None, -1, 0, 2, 10**15, 0.5, "inf", "text", [], [[0, 0]], {}]


@pytest.fixture(autouse=True)
def capped():
    """A hang ends the run, and no load may take much more memory than the file has."""
    faulthandler.dump_traceback_later(600, exit=True)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    tracemalloc.start()
    yield
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    faulthandler.cancel_dump_traceback_later()
    assert peak < 100e6
    assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss < 2 * before


def claiming(shape, data):
    """A .npy file whose header claims another shape."""
    array, buffer = np.load(io.BytesIO(data)), io.BytesIO()
    header = {"descr": array.dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer, header)
    return buffer.getvalue() + array.tobytes()


def wrong_arrays(data):
    """Copies of a member that no solution has, whatever its numbers are."""
    array = np.load(io.BytesIO(data))
    spoilt = array.copy()
    spoilt.flat[-1] = np.nan if array.dtype.kind == "f" else 2**30
    yield from map(npy, (spoilt, array[:-1], array[..., None], array.astype(complex)))
    yield npy(np.zeros((*array.shape[:-1], 0), array.dtype))
    yield claiming((10**9, *array.shape[1:]), data)


def changed_somewhere(record, random):
    """A manifest with one value, at any depth, replaced."""
    if not isinstance(record, dict | list) or not record or random.random() < 0.15:
        return ODD_VALUES[random.integers(len(ODD_VALUES))]
    keys = list(record) if isinstance(record, dict) else range(len(record))
    key, copy = keys[random.integers(len(keys))], record.copy()
    copy[key] = changed_somewhere(record[key], random)
    return copy


def loaded_or_none(path, data):
    try:
        return pgd.load(written(path, data))
    except pgd.ProblemError:
        return None


def test_any_change_to_version_2_is_refused_even_with_new_checksums(shared_path):
    path, random = shared_path / "a.pgd", np.random.default_rng(0)
    stack(3).save(path)
    data = path.read_bytes()
    contents = members(data)
    manifest = json.loads(contents["manifest.json"])
    copies = [zipped(contents | {"manifest.json": json.dumps(manifest | {"version": 1})})]
    for name in random.choice(sorted(set(contents) - {"manifest.json"}), 15):
        array = np.load(io.BytesIO(contents[name]))
        array.flat[random.integers(array.size)] += 1
        changed, start = json.dumps(changed_somewhere(manifest, random)), random.integers(len(data))
        copies += [
            zipped(contents | {name: npy(array)}),
            zipped(contents | {"manifest.json": changed}),
            zipped({key: value for key, value in contents.items() if key != name}),
            data[:start] + random.bytes(4) + data[start + random.integers(9) :],
        ]
    results = [loaded_or_none(path, copy) for copy in copies]
    for result in filter(None, results):
        assert_same(result, stack(3), POINTS)
    assert results.count(None) > 50


def test_impossible_arrays_in_version_1_are_refused(shared_path):
    contents = members(VERSION_1.read_bytes())
    names = [name for name in contents if name.endswith(".npy") and name[-6] not in "q12"]
    copies = [(name, member) for name in names for member in wrong_arrays(contents[name])]
    nodes = np.load(io.BytesIO(contents["cells/0/nodes.npy"]))
    for cells in nodes[[0, 0, 0, 0]], nodes[[0, 1, 2, 2]], nodes[:, [0, 1, 1]], nodes[:, ::-1]:
        copies.append(("cells/0/nodes.npy", npy(cells)))
    copies.append(("thickness/z.npy", npy(np.load(io.BytesIO(contents["thickness/z.npy"])) * 2)))
    for name, member in copies:
        with pytest.raises(pgd.ProblemError, match="damaged"):
            pgd.load(written(shared_path / "a.pgd", zipped(contents | {name: member})))


def test_a_changed_manifest_of_version_1_is_refused_or_leaves_the_fields(shared_path):
    """That version has no digests, so a name or a number may change unnoticed."""
    contents, random = members(VERSION_1.read_bytes()), np.random.default_rng(1)
    manifest, flux = json.loads(contents["manifest.json"]), pgd.load(VERSION_1).eval_flux(POINTS)
    refused = 0
    for _ in range(60):
        changed = {"manifest.json": json.dumps(changed_somewhere(manifest, random))}
        result = loaded_or_none(shared_path / "a.pgd", zipped(contents | changed))
        refused += result is None
        if result is not None:
            assert result.eval_flux(POINTS) == pytest.approx(flux)
            assert "3D solution" in repr(result)
    assert refused > 40


def test_a_file_that_is_packed_again_opens_unless_it_could_be_of_any_size(shared_path):
    path = shared_path / "a.pgd"
    stack(3).save(path)
    contents = members(path.read_bytes())
    manifest = json.dumps(json.loads(contents["manifest.json"]), indent=2, ensure_ascii=False)
    contents |= {"manifest.json": manifest.replace("\n", "\r\n").encode("utf-8-sig")}
    assert_same(pgd.load(written(path, zipped(contents, zipfile.ZIP_DEFLATED))), stack(3), POINTS)
    with pytest.raises(pgd.ProblemError, match="packed in an unusual way"):
        pgd.load(written(path, zipped(contents, zipfile.ZIP_BZIP2)))
