"""Decides whether to factorise a system, rather than iterate on it.

Costs are in units of one step of conjugate gradients for one unknown. They were fitted to timings.
"""

from dataclasses import dataclass

from pgd_fenicsx.engines.layerwise.faces import Faces
from pgd_fenicsx.parallel import Layout, total

# What a step costs however few the unknowns are.
_OVERHEAD = 4000


@dataclass(frozen=True)
class Budget:
    """What the factorisations on one pair of meshes may cost.

    Attributes:
        loads: How many loads will be solved for.
        steps: The steps that each is expected to take without them.
        memory: The bytes that each of the two may take.
    """

    loads: int
    steps: int
    memory: float

    def allows_flux(self, faces: Faces) -> bool:
        """The unknowns at mixed faces are taken to couple densely, and the others cheaply."""
        layout = faces.layout.in_plane
        size, own = layout.global_size * faces.active.shape[1], slice(layout.owned)
        mixed = total(layout.comm, faces.active[own][faces.mixed[own]].sum())
        cost = 40 * size + 20 * _OVERHEAD + 0.4 * mixed**2 * (1 + mixed / 5e3)
        return self._pays(cost, size) and 2000 * size + 30 * mixed**2 < self.memory

    def allows_temperature(self, in_plane: Layout, depth: int, dim: int) -> bool:
        """Nested dissection of the plane leaves separators through the whole thickness."""
        size = in_plane.global_size * depth
        separator = depth * (in_plane.global_size**0.5 if dim == 3 else 1)
        cost = (150 if dim == 3 else 20) * size + 0.01 * separator**3
        return self._pays(cost, size) and 5000 * size + 400 * separator**2 < self.memory

    def _pays(self, cost: float, size: int) -> bool:
        return cost < self.loads * self.steps * (size + _OVERHEAD)
