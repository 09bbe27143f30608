"""What the package raises and warns."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from numpy.linalg import LinAlgError


class ProblemError(ValueError):
    """The problem is stated wrongly, or cannot be certified. Raised on every rank."""


class SolverError(RuntimeError):
    """A linear solve failed. Raised on every rank."""


class ConvergenceWarning(UserWarning):
    """A solve stopped short of its tolerance. The bound that it returns still holds."""


class PrecisionError(SolverError):
    """A system is too ill-conditioned to be solved as accurately as the guarantee needs."""


@contextmanager
def advice_on_precision() -> Iterator[None]:
    """Add the usual causes to the error of a solve that rounding has defeated."""
    try:
        yield
    except (PrecisionError, LinAlgError) as error:
        raise PrecisionError(
            f"{str(error).rstrip('.')}. The usual cause is conductivities or cell sizes that are "
            "more than about 1e10 times apart. Leave a void out by a footprint, and cap the "
            "conductivity of an ideal conductor."
        ) from error


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Give a warning that points at the user's own call, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class LimitError(Exception):
    """A solve cannot go on, for the reason given. It ends with its best answer so far."""
