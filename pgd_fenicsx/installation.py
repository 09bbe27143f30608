"""Checks that a usable FEniCSx is installed before anything needs it.

`run` executes this file on its own to choose an interpreter, so it imports nothing of the package.
"""

SUPPORTED = (("0", "9"), ("0", "11"))

_REMEDY = (
    "pgd_fenicsx needs dolfinx 0.9 or 0.11 with petsc4py and real double-precision scalars. "
    "On Linux x86-64 with Python 3.12 or later, install this package with its `binary` extra "
    'in a new virtual environment (pip install ".[binary]" in its source folder). Elsewhere use '
    "its Dockerfile, or see https://fenicsproject.org/download/."
)


def _defect() -> str | None:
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
    if tuple(version.split(".")[:2]) not in SUPPORTED:
        return f"dolfinx {version} is not supported"
    if np.dtype(PETSc.ScalarType) != np.float64:
        return f"PETSc has {np.dtype(PETSc.ScalarType)} scalars"
    return None


def require_fenicsx() -> None:
    """Raise one ImportError, with the remedy, unless dolfinx is usable."""
    if defect := _defect():
        raise ImportError(f"{defect}. {_REMEDY}")


if __name__ == "__main__":
    try:
        require_fenicsx()
    except ImportError as error:
        raise SystemExit(str(error)) from None
