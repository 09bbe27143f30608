"""The results of a case, as text for the terminal, as CSV and as JSON."""

import csv
import io
import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

from pgd_fenicsx.cases.case import METRES, Case
from pgd_fenicsx.certificate.goal import Interval
from pgd_fenicsx.cli.survey import HottestPoint, exchanged_heat, hottest_point, imposed_heat
from pgd_fenicsx.model.goals import BoundaryFlux, Mean, MeanGradient
from pgd_fenicsx.solution.solution import Solution


def rounded(interval: Interval) -> list[str]:
    """The value, and the ends rounded outwards, to the second digit of the half-width."""
    numbers = interval.value, interval.lower, interval.upper
    width = max(interval.half_width, 1e-5 * abs(interval.value))
    if not 0 < width < math.inf:
        return [str(Decimal(number)) for number in numbers]
    step = Decimal(1).scaleb(math.floor(math.log10(width)) - 1)
    ways = ROUND_HALF_EVEN, ROUND_FLOOR, ROUND_CEILING
    return [
        f"{Decimal(number).quantize(step, way, Context(30)):g}"
        for number, way in zip(numbers, ways, strict=True)
    ]


def aligned(rows: Sequence[Sequence[str]], sides: str) -> list[str]:
    """Lines with a column for each of `sides`, which are < for left and > for right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{side}{width}" for side, width in zip(sides, widths, strict=False)]
    return ["  ".join(map(format, row, formats)).rstrip() for row in rows]


def _watts(case: Case) -> str:
    return "W" if case.problem.plate._meshes.dim == 3 else "W/m"


def _imposed(case: Case) -> tuple[float, float]:
    """The heat that sources and given fluxes put in, and that they take out."""
    tables = imposed_heat(case.problem).values()
    given, taken = (sum(float((sign * t).clip(0).sum()) for t in tables) for sign in (1, -1))
    return given, taken


def description(case: Case) -> str:
    """What a case states, in the words and sizes that show a wrong unit. Collective."""
    plate, unit = case.problem.plate, case._labels.length_unit
    low, high = plate._meshes.box / METRES[unit]
    rows = [["Layer", f"Thickness ({unit})", "Footprint"]]
    for layer in plate.layers:
        footprint = ", ".join(map(str, layer._regions or ["everywhere"]))
        rows.append([layer.name, f"{layer.thickness / METRES[unit]:.6g}", footprint])
    given, taken = _imposed(case)
    lines = [
        f"Outline: {' × '.join(f'{width:.6g}' for width in high - low)} {unit}",
        *aligned(rows, "<><"),
        f"Imposed heat: {given - taken:.6g} {_watts(case)}",
        f"Goals: {len(case.goals)}, to {_tolerance(case)}",
    ]
    return "\n".join(lines)


def _tolerance(case: Case) -> str:
    limits = [f"± {case.atol:g}"] * bool(case.atol) + [f"{100 * case.rtol:g} %"] * bool(case.rtol)
    return " or ".join(limits)


@dataclass(frozen=True)
class Report:
    """A solved case, with what is read off its solution.

    Attributes:
        imposed: The heat that sources and given fluxes put in, and that they take out.
        exchanged: The net heat that enters through each part of the boundary, by its title.
    """

    case: Case
    solution: Solution
    imposed: tuple[float, float]
    exchanged: dict[str, float]
    hottest: HottestPoint

    @staticmethod
    def of(case: Case, solution: Solution) -> "Report":
        """Collective."""
        exchanged = exchanged_heat(case.problem, solution, case._labels.boundary)
        return Report(case, solution, _imposed(case), exchanged, hottest_point(solution))

    def _unit(self, name: str) -> str:
        units: dict[type, str] = {
            Mean: self.case._labels.temperature_unit,
            BoundaryFlux: _watts(self.case),
            MeanGradient: "K/m",
        }
        return units.get(type(self.case.goals[name]), "")

    def text(self) -> str:
        """The table of the goals, the heat, the hottest point and the verdict."""
        solution, labels = self.solution, self.case._labels
        rows = [[name, *rounded(i), self._unit(name)] for name, i in solution.goals.items()]
        table = aligned([["Goal", "Value", "At least", "At most", ""], *rows], "<>>><")
        bound = Context(3, ROUND_CEILING).create_decimal(100 * solution.relative_error_bound)
        point = ", ".join(f"{x / METRES[labels.length_unit]:.5g}" for x in self.hottest.point)
        hottest = f"{self.hottest.temperature:.5g} {labels.temperature_unit}".strip()
        lines = [
            *(table if rows else [f"No goals. The error in the energy norm is at most {bound} %."]),
            "",
            *self._heat_lines(),
            f"Hottest point found: {hottest} in {self.hottest.layer}, at ({point}) "
            f"{labels.length_unit} (not certified)",
            f"The tolerance of {_tolerance(self.case)} is "
            + ("met." if solution.converged else "NOT met. The bounds above still hold."),
        ]
        return "\n".join(lines)

    def _heat_lines(self) -> list[str]:
        flows = [(sign * heat, "imposed") for sign, heat in zip((1, -1), self.imposed, strict=True)]
        flows = [flow for flow in flows if flow[0]]
        flows += [
            (heat, f"through {title} (not certified)") for title, heat in self.exchanged.items()
        ]
        rows = [
            ["Heat in:" if heat > 0 else "Heat out:", f"{abs(heat):.5g} {_watts(self.case)}", words]
            for heat, words in sorted(flows, key=lambda flow: flow[0] <= 0)
        ]
        return aligned(rows, "<><")

    def as_csv(self) -> str:
        """The table of the goals, in full precision."""
        text = io.StringIO()
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(["goal", "lower", "value", "upper", "unit"])
        for name, interval in self.solution.goals.items():
            numbers = map(float, asdict(interval).values())
            writer.writerow([_no_formula(name), *numbers, _no_formula(self._unit(name))])
        return text.getvalue()

    def as_json(self) -> str:
        """Everything in SI units, in full precision."""
        bound = self.solution.relative_error_bound
        contents = {
            "converged": self.solution.converged,
            "goals": {name: asdict(interval) for name, interval in self.solution.goals.items()},
            "relative_error_bound": bound if math.isfinite(bound) else None,
            "imposed_heat": self.imposed[0] - self.imposed[1],
            "not_certified": {"heat_in": self.exchanged, "hottest": asdict(self.hottest)},
        }
        return json.dumps(contents, indent=2) + "\n"


def _no_formula(text: str) -> str:
    """Text that a spreadsheet will not run."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
