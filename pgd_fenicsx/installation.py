"""Checks that a usable FEniCSx is installed before anything needs it."""

SUPPORTED = ((0, 9), (0, 11))

_REMEDY = (
    "pgd_fenicsx needs dolfinx 0.9 or 0.11 with petsc4py and real double-precision scalars. "
    "On Linux x86-64 with Python 3.12 or later, install this package with its `binary` extra "
    'in a new virtual environment (pip install ".[binary]"). Elsewhere use its Dockerfile, or '
    "see https://fenicsproject.org/download/."
)


def require_fenicsx() -> None:
    """Raise one ImportError, with the remedy, unless dolfinx is usable."""
    try:
        from mpi4py import MPI  # noqa: F401

        import dolfinx
        import numpy as np
        from petsc4py import PETSc
    except (ImportError, RuntimeError, OSError) as error:
        raise ImportError(f"FEniCSx cannot be imported ({error}). {_REMEDY}") from None
    if tuple(int(part) for part in dolfinx.__version__.split(".")[:2]) not in SUPPORTED:
        raise ImportError(f"dolfinx {dolfinx.__version__} is not supported. {_REMEDY}")
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ImportError(f"PETSc has {np.dtype(PETSc.ScalarType)} scalars. {_REMEDY}")
