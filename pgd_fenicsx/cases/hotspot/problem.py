"""States HotSpot's package as a diffusion problem, with a goal for each powered unit."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import dolfinx
import shapely

from pgd_fenicsx.cases.case import Case, Labels
from pgd_fenicsx.cases.hotspot.files import StackLayer, Unit
from pgd_fenicsx.cases.hotspot.package import Package, read_package
from pgd_fenicsx.cases.hotspot.settings import Settings
from pgd_fenicsx.cases.text import read_once
from pgd_fenicsx.io.files import PathLike
from pgd_fenicsx.model.diffusion import Diffusion
from pgd_fenicsx.model.drawing import draw_plate
from pgd_fenicsx.model.goals import Mean, Quantity
from pgd_fenicsx.model.parts import Bottom, Interface, Part, Top, Volume
from pgd_fenicsx.model.plate import Layer, Plate
from pgd_fenicsx.model.values import Neumann, Robin
from pgd_fenicsx.options import Options
from pgd_fenicsx.parallel import collective

_DEFAULT_ATOL = 0.1

# No unit can have these names, since they hold a blank.
_DIE, _SPREADER, _SINK = "the die", "the spreader", "the sink"


@collective
def read_hotspot(
    *,
    trace: PathLike,
    floorplan: PathLike | None = None,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Case:
    """The problem that HotSpot's files state, with the mean of each powered unit as a goal.

    Collective; rank 0 reads the files.

    Args:
        trace: The power trace, HotSpot's -p.
        floorplan: Its -f, which a "grid_layer_file" replaces.
        config: Its -c.
        settings: The other flags of its command line, such as {"r_convec": 0.2}.
        comm: The ranks that share the mesh.
    """
    given = {"p": trace, "f": floorplan, "c": config}.items()
    flags = [
        (key.removeprefix("-"), str(value))
        for key, value in (*given, *(settings or {}).items())
        if value is not None
    ]
    return as_case(read_once(comm, lambda: read_package(Settings(flags))), comm)


def as_case(package: Package, comm: MPI.Comm) -> Case:
    """The die is at the bottom, so each layer's face away from the sink is its lower one."""
    plate = _plate(package, comm)
    conductivity: dict[Part, float] = {}
    cooled = Top(layer="sink")
    boundary: dict[Part, Any] = {cooled: Robin(package.transfer, package.ambient)}
    source: dict[Part, Any] = {}
    goals: dict[str, Quantity] = {}
    for index, layer in enumerate(package.layers):
        conductivity |= _conductivities(package, layer)
        if not layer.powered:
            continue
        density = _power_density(plate, layer)
        if index == 0:
            boundary[_face(package, index)] = Neumann(density)
        else:
            source[_face(package, index)] = density
        for unit in layer.units:
            goals[_region(layer, unit)] = Mean(_face(package, index, _region(layer, unit)))
    return Case(
        problem=Diffusion(plate, conductivity, source=source, boundary=boundary),
        goals=goals,
        rtol=0.0,
        atol=_DEFAULT_ATOL,
        options=Options(),
        _labels=Labels(
            length_unit="mm",
            temperature_unit="K",
            boundary={cooled: "the sink's far face"},
            regions={
                layer.name: {_region(layer, unit): unit.name for unit in layer.units}
                for layer in package.layers
                if layer.powered
            },
        ),
    )


def _region(layer: StackLayer, unit: Unit) -> str:
    """A powered unit's name in HotSpot's steady file. Other units' names may recur."""
    name = layer.prefix + unit.name
    return name if layer.powered else f"{name} ({unit.place.rpartition(', ')[2]})"


def _plate(package: Package, comm: MPI.Comm) -> Plate:
    footprints = [*[_DIE] * (len(package.layers) - 2), _SPREADER, _SINK]
    regions = {_DIE: package.die, _SPREADER: package.spreader, _SINK: package.sink}
    for layer in package.layers:
        regions |= {
            _region(layer, u): u.box for u in layer.units if layer.powered or u.conductivity
        }
    return draw_plate(
        [
            Layer(layer.name, layer.thickness, footprint=footprint)
            for layer, footprint in zip(package.layers, footprints, strict=True)
        ],
        outline=min(package.spreader, package.sink),  # The wider one starts further left.
        regions=regions,
        comm=comm,
    )


def _face(package: Package, index: int, region: str | None = None) -> Part:
    """A layer's face away from the sink."""
    name = package.layers[index].name
    return (
        Interface(package.layers[index - 1].name, name, region) if index else Bottom(region, name)
    )


def _conductivities(package: Package, layer: StackLayer) -> dict[Part, float]:
    """The units' own conductivities, where no later unit has one, and the layer's elsewhere."""
    values: dict[Part, float] = {}
    free = shapely.box(*package.die)
    for unit in reversed(layer.units):
        if unit.conductivity and free.intersection(box := shapely.box(*unit.box)).area > 0:
            values[Volume(_region(layer, unit), layer.name)] = unit.conductivity
            free = free.difference(box)
    if not free.is_empty:
        values[Volume(layer=layer.name)] = layer.conductivity
    return dict(reversed(values.items()))


def _power_density(plate: Plate, layer: StackLayer) -> dolfinx.fem.Function:
    """The power per area on each cell of the plate's mesh. Overlapping units add up."""
    density = dolfinx.fem.Function(dolfinx.fem.functionspace(plate.mesh, ("DG", 0)))
    x, y, _ = density.function_space.tabulate_dof_coordinates().T
    for unit in layer.units:
        x0, y0, x1, y1 = unit.box
        inside = (x0 < x) & (x < x1) & (y0 < y) & (y < y1)
        density.x.array[inside] += unit.power / ((x1 - x0) * (y1 - y0))
    return density
