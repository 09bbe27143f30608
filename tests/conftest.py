import json
import os
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """Ranks must run the same tests in step, so under mpiexec there are no workers."""
    return 0 if MPI.COMM_WORLD.size > 1 else None


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes(config):
    """Give each worker one core, and the patience to wait for a form that another compiles."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    folder = tempfile.TemporaryDirectory()
    config.add_cleanup(folder.cleanup)
    options = Path(folder.name, "dolfinx", "dolfinx_jit_options.json")
    options.parent.mkdir()
    options.write_text(json.dumps({"timeout": 120}))
    os.environ["XDG_CONFIG_HOME"] = folder.name


def pytest_collection_modifyitems(items):
    if MPI.COMM_WORLD.size > 1:
        for item in items:
            if item.get_closest_marker("serial"):
                item.add_marker(pytest.mark.skip(reason="runs in the serial test run"))


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on every rank."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()
