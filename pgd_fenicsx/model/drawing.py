"""Makes a plate from shapes, with no mesh file."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from mpi4py import MPI

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.intake import from_first_rank
from pgd_fenicsx.model.plate import Layer, Plate
from pgd_fenicsx.model.values import Geometry
from pgd_fenicsx.parallel import collective, lasting, require_same, together


@collective
def draw_plate(
    layers: Iterable[Layer],
    *,
    outline: Geometry,
    regions: Mapping[str, Geometry] | None = None,
    sides: Mapping[str, Geometry | Callable[[Array], Any]] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Plate:
    """A plate on a coarse mesh that follows every edge of some shapes.

    A shape is (x0, y0, x1, y1), a list of points, or a shapely polygon. For a 2D plate it is
    (x0, x1). Edges that are nearer than 2e-7 of the outline's size become one.

    Args:
        layers: Bottom to top, from z = 0.
        outline: The shape of ω.
        regions: Names for shapes, which may overlap. What lies beyond the outline is cut off,
            with a warning.
        sides: Names for parts of the outline's boundary. Each is a line through some points, a
            box or a shapely polygon that holds the part, or a locator. For a 2D plate it is x,
            (x0, x1) or a locator.
        comm: The ranks that share the mesh.
    """
    if not isinstance(comm, MPI.Comm):
        raise ProblemError(f"comm must be an MPI communicator, not {comm!r}.")
    comm = lasting(comm)
    with together(comm):
        areas, sides = _named(regions, "region"), _named(sides, "side")
        locators = {name: side for name, side in sides.items() if callable(side)}
        lines = {name: side for name, side in sides.items() if name not in locators}
        sketch = _sketch(outline, areas, lines)
    require_same(comm, "The shapes", repr([list(areas), list(lines)]), sketch.coordinates())
    with together(comm):
        whole = sketch.draw() if comm.rank == 0 else None
    arrays = [whole.x, whole.cells, whole.regions, whole.sides] if whole else []
    plane, (in_regions, on_sides) = from_first_rank(comm, arrays, whole.notes if whole else [])
    return Plate._from_groups(
        plane,
        layers,
        regions={name: in_regions[..., i] for i, name in enumerate(areas)},
        sides={name: on_sides[..., i] for i, name in enumerate(lines)},
        locators=locators,
    )


def _sketch(outline: Geometry, regions: dict[str, Geometry], sides: dict[str, Geometry]) -> Any:
    """Only drawing needs shapely, so the rest of the package loads without it."""
    try:
        from shapely import constrained_delaunay_triangles  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "draw_plate needs shapely 2.1 or later: pip install 'shapely>=2.1'."
        ) from error
    from pgd_fenicsx.model.sketch import sketch

    return sketch(outline, regions, sides)


def _named(given: Any, kind: str) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise ProblemError(f"{kind}s must be a dict from names to shapes, not {given!r}.")
    for name in given or {}:
        if not isinstance(name, str):
            raise ProblemError(f"A {kind}'s name must be a string, not {name!r}.")
    return dict(given or {})
