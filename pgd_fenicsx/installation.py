"""Checks that a usable FEniCSx is installed before anything needs it.

`run` executes this file on its own to choose an interpreter, so it imports nothing of the package.
"""

import re
import warnings

OLDEST, NEWEST = (0, 9), (0, 11)

_REMEDY = (
    "pgd_fenicsx needs dolfinx 0.9, 0.10 or 0.11 with petsc4py and real double-precision scalars. "
    "In its source folder, `./run` or `conda env create -f environment.yml` installs one from "
    'conda-forge. Other ways are pip install ".[binary]" in a new virtual environment (Linux '
    "x86-64, Python 3.12 or later), its Dockerfile, and https://fenicsproject.org/download/."
)


def release(version: str) -> tuple[int, ...]:
    """The major and minor numbers of a version: (0, 11) for "0.11.0.post0"."""
    return tuple(int(number) for number in re.findall(r"\d+", version)[:2])


def _defect() -> str | None:
    """Why this interpreter's FEniCSx cannot be used, or None if it can."""
    try:
        from mpi4py import MPI  # noqa: F401

        import dolfinx
        import numpy as np
        from petsc4py import PETSc
    except Exception as error:  # a build against another numpy or MPI fails in many ways
        return f"FEniCSx cannot be imported ({error})"
    version = getattr(dolfinx, "__version__", None)
    if version is None:
        return f"FEniCSx is missing or hidden: the name dolfinx stands for {dolfinx!r}"
    if release(version) < OLDEST:
        return f"dolfinx {version} is not supported"
    if np.dtype(PETSc.ScalarType) != np.float64:
        return f"PETSc has {np.dtype(PETSc.ScalarType)} scalars"
    return None


def require_fenicsx() -> None:
    """Raise one ImportError, with the remedy, unless dolfinx is usable. Warn if it is untested."""
    if defect := _defect():
        raise ImportError(f"{defect}. {_REMEDY}")
    import dolfinx

    if release(dolfinx.__version__) > NEWEST:
        warnings.warn(
            f"dolfinx {dolfinx.__version__} is newer than {NEWEST[0]}.{NEWEST[1]}, the latest that "
            "pgd_fenicsx was tested with. Run its tests before relying on it.",
            stacklevel=2,
        )


if __name__ == "__main__":
    try:
        require_fenicsx()
    except ImportError as error:
        raise SystemExit(str(error)) from None
