"""Diffusion in layered plates by Proper Generalized Decomposition, with guaranteed error bounds.

The method is that of Ruel, Chamoin, Legoll and Lebée, "Certification of PGD reduced-order models
with separated spatial variables". The names in `__all__` and `pgd_fenicsx.plot` are public; every
other module is private.
"""

from importlib import import_module as _import_module

from pgd_fenicsx.installation import require_fenicsx as _require_fenicsx

_require_fenicsx()

from pgd_fenicsx.adapt.history import Step
from pgd_fenicsx.certificate.goal import Interval
from pgd_fenicsx.errors import ConvergenceWarning, ProblemError, SolverError
from pgd_fenicsx.io.mesh_file import read_plate
from pgd_fenicsx.model.diffusion import Diffusion
from pgd_fenicsx.model.drawing import draw_plate
from pgd_fenicsx.model.goals import BoundaryFlux, Goal, Integral, Mean, MeanGradient
from pgd_fenicsx.model.parts import Bottom, Interface, Side, Top, Volume
from pgd_fenicsx.model.plate import Layer, Plate
from pgd_fenicsx.model.values import Dirichlet, Neumann, Robin, Separated, Total
from pgd_fenicsx.options import Options
from pgd_fenicsx.solution.solution import Solution, load
from pgd_fenicsx.solving import approximate, solve


def __getattr__(name: str) -> object:
    """Load `plot` when it is first used: pyvista is optional, and slow to import."""
    if name == "plot":
        return _import_module("pgd_fenicsx.plot")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__all__ = [
    "Bottom",
    "BoundaryFlux",
    "ConvergenceWarning",
    "Diffusion",
    "Dirichlet",
    "Goal",
    "Integral",
    "Interface",
    "Interval",
    "Layer",
    "Mean",
    "MeanGradient",
    "Neumann",
    "Options",
    "Plate",
    "ProblemError",
    "Robin",
    "Separated",
    "Side",
    "Solution",
    "SolverError",
    "Step",
    "Top",
    "Total",
    "Volume",
    "approximate",
    "draw_plate",
    "load",
    "read_plate",
    "solve",
]
