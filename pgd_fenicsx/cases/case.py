"""What a reader returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from pgd_fenicsx.model.diffusion import Diffusion
from pgd_fenicsx.model.goals import Quantity
from pgd_fenicsx.model.parts import Part
from pgd_fenicsx.options import Options
from pgd_fenicsx.solution.solution import Solution
from pgd_fenicsx.solving import solve

# The units of length that a file may use, in metres.
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "in": 0.0254, "mil": 2.54e-5}


@dataclass(frozen=True, kw_only=True)
class Labels:
    """The words with which the results of a case are reported.

    Attributes:
        length_unit: A key of METRES.
        temperature_unit: Its name, if the file gives one.
        boundary: The title of each part that has a condition, in the order of the conditions.
        regions: By layer, the regions to draw and their titles. Other layers show all regions.
    """

    length_unit: str
    temperature_unit: str
    boundary: Mapping[Part, str]
    regions: Mapping[str, Mapping[str, str]] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Case:
    """A problem in SI units, with its named goals, its tolerances and its options."""

    problem: Diffusion
    goals: Mapping[str, Quantity]
    rtol: float
    atol: float
    options: Options
    _labels: Labels = field(repr=False)

    def solve(self) -> Solution:
        """Solve until every goal meets the tolerances. Collective."""
        return solve(
            self.problem, goals=self.goals, rtol=self.rtol, atol=self.atol, options=self.options
        )
