"""True errors, from exact values that no solver under test has given."""

import numpy as np
from jobs import Run
from stacks import Stack

# ‖u‖² of the laminated plate, ± 2e-8, and the mean temperature on the circuit board's A, ± 1e-6.
LAMINATED_ENERGY = 0.09543008
BOARD_MEAN = 26.405087


def relative_error(energy: float, exact: float) -> float:
    """‖u − v‖/‖u‖, from `energy` = 2 L(v) − ‖v‖² and `exact` = ‖u‖²."""
    return float(np.sqrt(np.maximum(1 - energy / exact, 0)))


def add_errors(runs: list[Run], exact: float, key: str = "error") -> None:
    """Give each run that has an energy its true error."""
    for run in runs:
        if "energy" in run.answer:
            run.answer[key] = relative_error(run["energy"], exact)


def add_bracketed_errors(runs: list[Run]) -> None:
    """Give each run the range of its true error, where ‖u‖² is not known.

    Every run's energy is at most ‖u‖², and a certified run's energy plus its squared bound is at
    least ‖u‖².
    """
    finished = [run for run in runs if "energy" in run.answer]
    bounded = [run for run in finished if "absolute_bound" in run.answer]
    if bounded:
        add_errors(finished, max(run["energy"] for run in finished))
        upper = min(run["energy"] + run["absolute_bound"] ** 2 for run in bounded)
        add_errors(finished, upper, "error_at_most")


def series_energy(stack: Stack, terms: int = 1500) -> float:
    """‖u‖² of a unit square with uniform layers and unit flux, by its cosine series.

    The mode cos(a x) cos(b y), with a and b odd multiples of π/2, adds 4 Z/(a b)². Z = u/q is 0 at
    the bottom. A layer takes it to (Z + T/Y)/(1 + Z T Y), where Y² = k_z (k_x a² + k_y b²) and
    T = tanh(t Y/k_z).
    """
    waves = np.pi * (np.arange(terms) + 0.5)
    layers = list(zip(np.diff(stack.axes[2]), stack.conductivity[0, 0], strict=True))
    energy = 0.0
    for a in waves:
        impedance = np.zeros(terms)
        for thickness, (kx, ky, kz) in layers:
            admittance = np.sqrt(kz * (kx * a**2 + ky * waves**2))
            tanh = np.tanh(thickness * admittance / kz)
            impedance = (impedance + tanh / admittance) / (1 + impedance * tanh * admittance)
        energy += 4 * np.sum(impedance / (a * waves) ** 2)
    return float(energy)
