"""Without a usable FEniCSx, importing the package and `run` each name the cause and the remedy."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.serial

ROOT = Path(__file__).parents[1]

# Stand-ins for a FEniCSx that would do. Each case replaces one file, or removes it.
USABLE = {
    "mpi4py.py": "MPI = None",
    "dolfinx.py": "__version__ = '0.11.0.post0'",
    "petsc4py.py": "class PETSc: ScalarType = 'float64'",
    "numpy.py": "dtype, float64 = str, 'float64'",
}
DEFECTS = {
    "No module named 'mpi4py'": dict.fromkeys(USABLE),
    "No module named 'dolfinx'": {"dolfinx.py": None},
    "No module named 'petsc4py'": {"petsc4py.py": None},
    "missing or hidden": {"dolfinx.py": None, "dolfinx/notes.txt": "just a folder"},
    "cannot load MPI": {"mpi4py.py": "raise RuntimeError('cannot load MPI')"},
    "dtype size changed": {"petsc4py.py": "raise ValueError('dtype size changed')"},
    "dolfinx 0.8.0 is not supported": {"dolfinx.py": "__version__ = '0.8.0'"},
    "complex128 scalars": {"petsc4py.py": "class PETSc: ScalarType = 'complex128'"},
    "float32 scalars": {"petsc4py.py": "class PETSc: ScalarType = 'float32'"},
}


def write(folder, files):
    for name, text in files.items():
        if text is not None:
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(text)


def execute(command, folder, **environment):
    environment = os.environ | {"PYTHONPATH": str(folder), "PGD_FENICSX": ""} | environment
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=60
    )


def python(folder, *arguments):
    """Runs an interpreter that sees the folder and this package, and nothing that is installed."""
    path = os.pathsep.join([str(folder), str(ROOT)])
    return execute([sys.executable, "-S", *arguments], folder, PYTHONPATH=path)


@pytest.mark.parametrize("cause", DEFECTS)
def test_import_names_the_cause_and_the_remedy(tmp_path, cause):
    write(tmp_path, USABLE | DEFECTS[cause])
    done = python(tmp_path, "-c", "import pgd_fenicsx")
    assert done.returncode == 1
    assert done.stderr.count("Traceback") == 1
    message = done.stderr.splitlines()[-1]
    assert message.startswith("ImportError: ")
    for words in (cause, "dolfinx 0.9, 0.10 or 0.11", ".[binary]", "Dockerfile"):
        assert words in message


@pytest.mark.parametrize("version", ["0.9.0", "0.10.0", "0.11.0", "0.11.0.post0"])
def test_supported_versions_are_accepted(tmp_path, version):
    write(tmp_path, USABLE | {"dolfinx.py": f"__version__ = {version!r}"})
    done = python(tmp_path, "-P", ROOT / "pgd_fenicsx" / "installation.py")
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("version", ["0.12rc1", "0.12.0.dev0", "1.0.0"])
def test_newer_versions_get_a_warning(tmp_path, version):
    write(tmp_path, USABLE | {"dolfinx.py": f"__version__ = {version!r}"})
    done = python(tmp_path, "-P", ROOT / "pgd_fenicsx" / "installation.py")
    assert done.returncode == 0
    assert f"dolfinx {version} is newer than 0.11" in done.stderr


@pytest.fixture
def checkout(tmp_path):
    """What `run` needs of a checkout, before its first use."""
    names = "run", "environment.yml", "pyproject.toml", "pgd_fenicsx/installation.py"
    for name in (*names, "scripts/make_venv.py"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(ROOT / name, tmp_path / name)
    return tmp_path


def refusal(checkout, **environment):
    """The lines of a `run` that fails, and leaves no .venv behind."""
    done = execute(["./run", "true"], checkout, **environment)
    assert (done.returncode, done.stdout) == (1, "")
    assert "Traceback" not in done.stderr
    assert not os.path.lexists(checkout / ".venv")
    return done.stderr.splitlines()


def test_run_installs_nothing_for_an_interpreter_with_another_fenicsx(checkout):
    write(checkout, USABLE | {"dolfinx.py": "__version__ = '0.8.0'"})
    (message,) = refusal(checkout, PYTHON=sys.executable)
    assert "dolfinx 0.8.0 is not supported" in message


@pytest.mark.parametrize("variable", ["PYTHON", "PGD_FENICSX"])
def test_run_names_a_setting_that_it_cannot_use(checkout, variable):
    (message,) = refusal(checkout, **{variable: "nonsense"})
    assert variable in message
    assert "nonsense" in message


def test_run_tries_conda_then_rattler_then_the_wheel(checkout):
    write(checkout, {"bin/micromamba": '#!/bin/sh\nprintf "%s\\n" "$@" >arguments; exit 1'})
    (checkout / "bin/micromamba").chmod(0o755)
    lines = refusal(
        checkout,
        PYTHON=shutil.which("false"),
        PATH=os.pathsep.join([str(checkout / "bin"), os.environ["PATH"]]),
        XDG_DATA_HOME=str(checkout),
        PIP_CONFIG_FILE=os.devnull,
        PIP_FIND_LINKS=str(checkout / "bin"),
        PIP_NO_INDEX="1",
    )
    *_, conda, _, rattler, wheel = (line for line in lines if line.startswith("run: "))
    assert "with micromamba" in conda
    assert "with py-rattler" in rattler
    assert "the wheel" in wheel
    assert "Dockerfile" in wheel
    arguments = (checkout / "arguments").read_text().splitlines()
    assert {"--override-channels", "conda-forge", "mpich", "petsc * real*"} <= set(arguments)
    assert "nodefaults" not in arguments


@pytest.mark.parametrize("wanted", ["", "wheel", "conda-forge"])
def test_run_keeps_an_environment_that_it_did_not_make(checkout, wanted):
    write(checkout, {".venv/pyvenv.cfg": "mine"})
    done = execute(["./run", "true"], checkout, PGD_FENICSX=wanted)
    assert done.returncode == 1
    assert "was not made by this script" in done.stderr
    assert (checkout / ".venv" / "pyvenv.cfg").read_text() == "mine"
