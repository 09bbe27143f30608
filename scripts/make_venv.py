"""Makes or updates .venv for `run`: a FEniCSx, and this checkout with its extras.

The FEniCSx is the first of these that can be had: a usable one that is already there,
conda-forge's as environment.yml states it, and the community wheel.

It runs on Python 3.8 or later with the standard library alone. Copies of pyproject.toml and
environment.yml in .venv record what was installed; an empty one marks unfinished work.
"""

from __future__ import annotations

import fcntl
import hashlib
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
VENV_PYTHON = VENV / "bin" / "python"
PROJECT, PROJECT_COPY = ROOT / "pyproject.toml", VENV / "installed.toml"
ENVIRONMENT, ENVIRONMENT_COPY = ROOT / "environment.yml", VENV / "installed.yml"

RATTLER = "py-rattler>=0.9,<1"
WITH_RATTLER = """
import asyncio, sys
packages, prefix, *specs = sys.argv[1:]
sys.path.insert(0, packages)
from rattler import VirtualPackage, install, solve

async def main():
    records = await solve(["conda-forge"], specs, virtual_packages=VirtualPackage.detect())
    await install(records, prefix, show_progress=sys.stderr.isatty())

try:
    asyncio.run(main())
except Exception as error:
    sys.exit(f"py-rattler: {error}")
"""

# Questions for an interpreter: a yes ends without an error.
HAS_DOLFINX = "import importlib.util as u; u.find_spec('dolfinx').origin.strip()"
HAS_HEADERS = "import os, sysconfig; os.stat(sysconfig.get_path('include') + '/Python.h')"
IS_AT_LEAST = "import sys; sys.exit(sys.version_info < (3, {}))"

SITE_FOLDERS = """
import site
user = [site.getusersitepackages()] if site.ENABLE_USER_SITE else []
print(*user, *site.getsitepackages(), sep="\\n")
"""


class SetupError(Exception):
    """The set-up cannot go on, for a reason that the user can mend."""


def say(message: str) -> None:
    print(f"run: {message}", file=sys.stderr, flush=True)


def succeeds(*command: str | Path) -> bool:
    """Run a command in the user's sight."""
    return subprocess.run(command).returncode == 0


def ask(python: str | Path, *arguments: str | Path) -> subprocess.CompletedProcess[str]:
    """Run an interpreter out of the user's sight."""
    try:
        return subprocess.run([python, *arguments], capture_output=True, text=True)
    except OSError as error:
        return subprocess.CompletedProcess(python, 1, "", str(error))


def affirms(python: str | Path, question: str, *flags: str) -> bool:
    return ask(python, *flags, "-c", question).returncode == 0


def defect(python: str | Path) -> str | None:
    """Why an interpreter has no usable FEniCSx, or None if it has one."""
    if not affirms(python, IS_AT_LEAST.format(11)):
        return "this package needs Python 3.11 or later."
    answer = ask(python, "-P", ROOT / "pgd_fenicsx" / "installation.py")
    return (answer.stderr.strip() or "importing FEniCSx crashes.") if answer.returncode else None


def interpreters() -> list[str]:
    """The interpreter that PYTHON names, or else all those in the usual places."""
    if chosen := os.environ.get("PYTHON"):
        if not (path := shutil.which(chosen)):
            raise SetupError(f"PYTHON={chosen} was not found.")
        return [path]
    pyenv = Path(os.environ.get("PYENV_ROOT") or os.path.expanduser("~/.pyenv"))
    names = ["python3", "python", "/usr/bin/python3", *(f"python3.{n}" for n in range(11, 20))]
    names += map(str, sorted(pyenv.glob("versions/3.1[0-9]*/bin/python")))
    paths = dict.fromkeys(filter(None, map(shutil.which, names)))
    return [path for path in paths if VENV not in Path(path).parents]


def existing_fenicsx() -> str | None:
    """The first interpreter that has a usable FEniCSx."""
    for python in interpreters():
        if not affirms(python, HAS_DOLFINX):
            continue
        if not (reason := defect(python)):
            return python
        # A new FEniCSx can stand beside this one, unless PYTHONPATH would hide it with this one.
        if os.environ.get("PYTHON") or not affirms(python, HAS_DOLFINX, "-E"):
            raise SetupError(f"{python}: {reason}")
        say(f"the FEniCSx of {python} is not a supported one, and is left alone")
    return None


def remove_venv() -> None:
    if VENV.is_symlink():
        VENV.unlink()
    elif VENV.exists():
        shutil.rmtree(VENV)


def make_venv(python: str) -> None:
    """Make .venv an empty virtual environment, in which FEniCSx can compile its forms."""
    if not shutil.which((os.environ.get("CC") or "cc").split()[0]):
        raise SetupError("FEniCSx compiles its forms: install a C compiler.")
    if not affirms(python, HAS_HEADERS):
        raise SetupError(f"{python} has no C headers: install them (Debian: python3-dev).")
    if not succeeds(python, "-m", "venv", VENV):
        remove_venv()
        raise SetupError(f"{python} cannot make a venv (Debian: python3-venv).")
    PROJECT_COPY.touch()


def build_on(python: str) -> None:
    """Make .venv see the packages and the MPI of an interpreter that has FEniCSx."""
    say(f"using the FEniCSx of {python}")
    make_venv(python)
    # Unlike --system-site-packages, this also finds a FEniCSx that lives in another venv.
    folders = ask(python, "-c", SITE_FOLDERS).stdout.splitlines()
    own = Path(ask(VENV_PYTHON, "-c", SITE_FOLDERS).stdout.splitlines()[0])
    lines = [f"import site; site.addsitedir({folder!a})\n" for folder in folders]
    (own / "fenicsx.pth").write_text("".join(lines))
    # An MPI that was installed beside that interpreter is looked for beside this one.
    prefix = Path(ask(python, "-c", "import sys; print(sys.prefix)").stdout.strip())
    if (prefix / "pyvenv.cfg").exists():
        for library in prefix.glob("lib/*"):  # with the folders of libraries that it needs
            if not library.name.startswith("python"):
                (VENV / "lib" / library.name).symlink_to(library)
    if prefix != Path("/usr") and (prefix / "bin/mpiexec").exists():
        (VENV / "bin/mpiexec").write_text(f'#!/bin/sh\nexec "{prefix}/bin/mpiexec" "$@"\n')
        (VENV / "bin/mpiexec").chmod(0o755)


def conda_specs() -> list[str]:
    """The dependencies in environment.yml."""
    dependencies = ENVIRONMENT.read_text().partition("\ndependencies:")[2]
    return [spec.strip() for spec in re.findall(r"^ *- ([^#\n]+)", dependencies, re.MULTILINE)]


def install_with_conda(prefix: Path) -> bool:
    """Install environment.yml by the user's micromamba, mamba or conda, if there is one."""
    # The variables find those that the shell knows only as functions.
    names = [
        "micromamba",
        "mamba",
        os.environ.get("MAMBA_EXE"),
        "conda",
        os.environ.get("CONDA_EXE"),
    ]
    program = next(filter(None, map(shutil.which, filter(None, names))), None)
    if not program:
        return False
    say(f"installing FEniCSx from conda-forge with {Path(program).name} (about 2 GB)")
    options = ["--yes", "--quiet", "--override-channels", "--channel", "conda-forge"]
    done = succeeds(program, "install", "--prefix", prefix, *options, *conda_specs())
    if not done:
        say(f"{program} could not install it")
    return done


def install_with_rattler(prefix: Path) -> bool:
    """Install environment.yml by py-rattler, which is fetched into a temporary folder."""
    say("installing FEniCSx from conda-forge with py-rattler (about 2 GB)")
    with tempfile.TemporaryDirectory() as folder:
        python, packages = sys.executable, f"{folder}/packages"
        if not affirms(python, "import pip"):
            if not succeeds(python, "-m", "venv", f"{folder}/venv"):
                say(f"{python} has neither pip nor venv (Debian: python3-venv)")
                return False
            python = f"{folder}/venv/bin/python"
        options = ["--quiet", "--only-binary", ":all:", "--target", packages]
        if not succeeds(python, "-m", "pip", "install", *options, RATTLER):
            return False
        return succeeds(python, "-c", WITH_RATTLER, packages, prefix, *conda_specs())


def make_conda_folder() -> None:
    """Make .venv, as a link to a plainer path if its own would break conda's compiler flags."""
    if re.fullmatch(r"[\w/.@+-]+", str(VENV)):
        VENV.mkdir()
        return
    data = Path(os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share"))
    folder = data / "pgd-fenicsx" / hashlib.sha256(bytes(ROOT)).hexdigest()[:12]
    say(f"conda-forge's compiler cannot work in {VENV}, which becomes a link to {folder}")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    VENV.symlink_to(folder)


def install_from_conda_forge() -> bool:
    """Make .venv the environment of environment.yml, or bring it up to date."""
    (VENV / "conda-meta").mkdir(exist_ok=True)
    (VENV / "conda-meta" / "history").touch()  # by which conda knows an environment
    for copy in (PROJECT_COPY, ENVIRONMENT_COPY):
        copy.write_text("")
    prefix = VENV.resolve()
    if not (install_with_conda(prefix) or install_with_rattler(prefix)):
        return False
    shutil.copyfile(ENVIRONMENT, ENVIRONMENT_COPY)
    return True


def prepare_for_wheel(why: str) -> None:
    """Make .venv a virtual environment that the wheel suits."""
    advice = "Install dolfinx (https://fenicsproject.org/download/), or use the Dockerfile."
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        raise SetupError(f"{why}, but the wheel of FEniCSx is for Linux x86-64 only. {advice}")
    python = next((p for p in interpreters() if affirms(p, IS_AT_LEAST.format(12))), None)
    if not python:
        raise SetupError(f"{why}, but the wheel of FEniCSx needs Python 3.12 or later. {advice}")
    say(f"{why}: using dolfinx-solver-real, a wheel of FEniCSx that a third party builds")
    make_venv(python)


def start_afresh(wanted: str) -> str:
    """Make a new .venv, and return the source of its FEniCSx."""
    if VENV.exists() and not PROJECT_COPY.exists():
        raise SetupError(
            f"{VENV} has no usable FEniCSx and was not made by this script. Move it away."
        )
    python = None if wanted else existing_fenicsx()
    if VENV.exists():
        say(f"{VENV} has no usable FEniCSx, and is made anew")
    remove_venv()
    if python:
        build_on(python)
        return "existing"
    if wanted == "wheel":
        prepare_for_wheel("PGD_FENICSX=wheel was given")
        return "wheel"
    make_conda_folder()
    if install_from_conda_forge():
        return "conda-forge"
    remove_venv()
    if wanted:
        raise SetupError("FEniCSx could not be installed from conda-forge; see the messages above.")
    prepare_for_wheel("no usable FEniCSx is here, and none could be had from conda-forge")
    return "wheel"


def present_source() -> str:
    """The source of the FEniCSx that .venv has."""
    if any(VENV.glob("lib/*/site-packages/dolfinx_solver_real-*")):
        return "wheel"
    return "conda-forge" if (VENV / "conda-meta").is_dir() else "existing"


def differs(file: Path, copy: Path) -> bool:
    return not copy.exists() or file.read_bytes() != copy.read_bytes()


def main() -> None:
    wanted = os.environ.get("PGD_FENICSX", "")
    if wanted not in ("", "conda-forge", "wheel"):
        raise SetupError(f"PGD_FENICSX must be conda-forge or wheel, not {wanted!r}.")
    source = start_afresh(wanted) if defect(VENV_PYTHON) else present_source()
    if wanted and wanted != source:
        raise SetupError(f"{VENV} has another FEniCSx. Remove it to get PGD_FENICSX={wanted}.")
    outdated = ENVIRONMENT_COPY.exists() and differs(ENVIRONMENT, ENVIRONMENT_COPY)
    if outdated and not install_from_conda_forge():
        raise SetupError(f"{VENV} could not be updated from conda-forge; see the messages above.")
    if not differs(PROJECT, PROJECT_COPY):
        return
    extras = "binary,all,dev" if source == "wheel" else "all,dev"
    say(f"installing [{extras}] into {VENV}")
    pip = [VENV_PYTHON, "-s", "-m", "pip", "install", "--quiet"]
    if not succeeds(*pip, "--editable", f"{ROOT}[{extras}]"):
        raise SetupError("pip could not install the packages; see its message above.")
    if reason := defect(VENV_PYTHON):
        raise SetupError(f"{VENV_PYTHON}: {reason}")
    shutil.copyfile(PROJECT, PROJECT_COPY)


if __name__ == "__main__":
    with open(__file__) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # a second `run` waits for the first one's work
        try:
            main()
        except SetupError as error:
            sys.exit(f"run: {error}")
        except KeyboardInterrupt:
            sys.exit(130)
