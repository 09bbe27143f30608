"""How a problem is solved."""

import numbers
from dataclasses import dataclass
from typing import Any

from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.units import require_plain

MAX_DEGREE = 6


def whole_number(name: str, value: object, least: int, most: float = float("inf")) -> int:
    """`value` as an int, or a ProblemError that gives its range."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if number.is_integer() and least <= number <= most:
            return int(number)
    limits = f"of at least {least}" if most == float("inf") else f"from {least} to {most}"
    raise ProblemError(f"{name} must be a whole number {limits}, not {value!r}.")


def real_number(name: str, value: object, least: float = -float("inf")) -> float:
    """`value` as a finite float, or a ProblemError."""
    require_plain(name, value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if least <= number and abs(number) < float("inf"):
            return number
    limit = f" of at least {least:g}" if least > -float("inf") else ""
    raise ProblemError(f"{name} must be a finite number{limit}, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class Options:
    """How a problem is solved. No option affects the guarantee.

    Attributes:
        degree: The degree of the temperature on both meshes.
        flux_degree: The degree of the equilibrated flux; `degree + 1` if None.
        max_modes: The most modes in any one expansion.
        max_refinements: The most refinement steps; 0 keeps the meshes.
        max_dofs: The most unknowns, of one temperature mode and one flux mode together, that
            refinement may lead to. One in the thickness counts as 200.
        max_memory: The most bytes that a solve may plan to use, on all ranks together; 70 % of the
            machines' memory if None.
        engine: "modes" adds one product at a time, "layerwise" solves for all thickness unknowns at
            once, and "auto" chooses on each pair of meshes.
        algorithm: "tuned", or "published" for the article's.
        fixed_point_tolerance: The article's ε_FP, for "published".
        max_fixed_point_steps: The most fixed-point steps for one mode.
        stagnation: The article's ε_M, for "published".
        marking: The article's λ, for "published".
        petsc_prefix: PETSc options with this prefix override the choice of in-plane solver.
        interruptible: Whether Ctrl-C ends a solve with its best answer so far, once it has one.
        progress: Whether to show live progress when standard error is a terminal.
    """

    degree: int = 3
    flux_degree: int | None = None
    max_modes: int = 150
    max_refinements: int = 60
    max_dofs: int = 2_000_000
    max_memory: float | None = None
    engine: str = "auto"
    algorithm: str = "tuned"
    fixed_point_tolerance: float = 1e-4
    max_fixed_point_steps: int = 100
    stagnation: float = 1e-2
    marking: float = 0.5
    petsc_prefix: str = "pgd_"
    progress: bool = True
    interruptible: bool = False

    def __post_init__(self) -> None:
        checked: dict[str, object] = {
            "degree": whole_number("degree", self.degree, 1, MAX_DEGREE - 1),
            "max_refinements": whole_number("max_refinements", self.max_refinements, 0),
        }
        if self.flux_degree is not None:
            checked["flux_degree"] = whole_number("flux_degree", self.flux_degree, 1, MAX_DEGREE)
        for name in ("max_modes", "max_dofs", "max_fixed_point_steps"):
            checked[name] = whole_number(name, getattr(self, name), 1)
        for name in ("fixed_point_tolerance", "stagnation", "marking"):
            checked[name] = real_number(name, getattr(self, name))
            if not 0 < getattr(self, name) < 1:
                raise ProblemError(f"{name} must lie between 0 and 1, not {getattr(self, name)}.")
        if self.algorithm not in ("tuned", "published"):
            raise ProblemError(f'algorithm must be "tuned" or "published", not {self.algorithm!r}.')
        if self.engine not in ("auto", "modes", "layerwise"):
            raise ProblemError(
                f'engine must be "auto", "modes" or "layerwise", not {self.engine!r}.'
            )
        if (self.algorithm, self.engine) == ("published", "layerwise"):
            raise ProblemError('The published algorithm adds modes. Leave out engine="layerwise".')
        if self.max_memory is not None:
            checked["max_memory"] = real_number("max_memory", self.max_memory, 1)
        if not isinstance(self.petsc_prefix, str) or not self.petsc_prefix.isidentifier():
            raise ProblemError(f'petsc_prefix must be like "pgd_", not {self.petsc_prefix!r}.')
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def published(cls, **overrides: Any) -> "Options":
        """The article's algorithms and parameters."""
        article: dict[str, Any] = {"algorithm": "published", "degree": 1, "flux_degree": 1}
        return cls(**(article | overrides))
