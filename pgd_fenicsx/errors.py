"""What the package raises and warns."""


class ProblemError(ValueError):
    """The problem is stated wrongly, or cannot be certified. Raised on every rank."""


class SolverError(RuntimeError):
    """A linear solve failed. Raised on every rank."""


class ConvergenceWarning(UserWarning):
    """A solve stopped short of its tolerance. The bound that it returns still holds."""


class PrecisionError(SolverError):
    """A system is too ill-conditioned to be solved as accurately as the guarantee needs."""
