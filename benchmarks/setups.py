"""The ladders of set-ups from which each peer's fastest is taken.

They come from a search over degree, first cell size and growth. For each degree it kept the mesh
with the fewest unknowns that reaches a tolerance, and then the solvers that were quick on it.
"""

from dataclasses import dataclass
from typing import Any

from grids import Graded, Uniform
from jobs import Job, Run, has_hypre, launch


@dataclass(frozen=True)
class Setup:
    """A mesh, a degree and a linear solver. `linear_in_z` is for NGSolve only."""

    grid: Uniform | Graded
    degree: int
    solver: str
    linear_in_z: bool = False

    def run(self, peer: str, problem: str, **size: Any) -> Run:
        settings = {key: value for key, value in vars(self).items() if value}
        degree = f"Q{self.degree}" + (" (1 in z)" if self.linear_in_z else "")
        label = f"{degree}, {self.grid}, {self.solver}"
        if self.solver == "hypre" and not has_hypre():
            return Run(peer, label, note="skipped: this PETSc has no hypre")
        return launch(Job(peer, problem, size, settings), label)


LAMINATED = {
    "dolfinx": [
        Setup(Graded(0.007, 0.01, 2), 2, "icc"),
        Setup(Graded(0.02), 3, "icc"),
        Setup(Graded(0.02), 3, "mumps"),
        Setup(Graded(0.0025, 0.001, 3.5), 4, "icc"),
        Setup(Graded(0.0025, 0.001, 3.5), 4, "mumps"),
        Setup(Graded(0.005, 0.007), 5, "mumps"),
    ],
    "ngsolve": [
        Setup(Graded(0.007, 0.01, 2), 2, "cholesky"),
        Setup(Graded(0.02), 3, "cholesky"),
        Setup(Graded(0.02), 3, "bddc"),
        Setup(Graded(0.0025, 0.001, 3.5), 4, "cholesky"),
        Setup(Graded(0.005, 0.007), 5, "cholesky"),
        Setup(Graded(0.005, 0.007), 5, "bddc"),
    ],
}

BOARD = {
    "dolfinx": [
        Setup(Graded(), 3, "mumps"),
        Setup(Graded(0.003, growth=3), 2, "icc"),
        Setup(Graded(0.003, growth=3), 2, "mumps"),
        Setup(Graded(0.006), 3, "mumps"),
    ],
    "ngsolve": [
        Setup(Graded(), 3, "cholesky", linear_in_z=True),
        Setup(Graded(), 5, "cholesky", linear_in_z=True),
        Setup(Graded(), 5, "bddc", linear_in_z=True),
        Setup(Graded(0.006), 3, "cholesky", linear_in_z=True),
        Setup(Graded(0.006), 3, "bddc", linear_in_z=True),
        Setup(Graded(0.006), 3, "bddc"),
    ],
}

# On a board of nine components, Q2, GAMG and MUMPS were all slower for the same error.
COMPONENTS = [
    Setup(Graded(), 1, "icc"),
    Setup(Graded(2e-4, growth=3), 1, "icc"),
    Setup(Graded(1e-4, growth=3), 1, "icc"),
    Setup(Graded(1e-4, 6e-5, 3), 1, "icc"),
    Setup(Graded(5e-5, 6e-5, 2.6), 1, "icc"),
]

# The error here lies at the edges of the via fields, and a gentler grading serves them better.
VIAS = [
    [
        Setup(Graded(4e-4, growth=2), 1, "icc"),
        Setup(Graded(1.5e-4, growth=2.3), 1, "icc"),
        Setup(Graded(1e-4, growth=2), 1, "icc"),
    ],
    [Setup(Graded(), 2, "icc"), Setup(Graded(6e-4, growth=8), 2, "icc")],
]
