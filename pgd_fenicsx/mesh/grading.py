"""Grades both meshes geometrically towards the places where a solution may be singular.

Those are known from the problem: the outlines of regions and some sides, above all their corners,
and the faces of layers. A cut close to one does the work of several halvings.
"""

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.mesh.simplices import FACETS
from pgd_fenicsx.mesh.topology import cell_entities, entity_layout

# The share of an edge's length at which it is cut, from the end that is more singular.
NEAR = 0.25


def singularity(meshes: Meshes, sides: Array) -> Array:
    """For each vertex of each cell: 2 at a corner of an outline, 1 elsewhere on one, or else 0.

    The outlines are those between labels, and the boundary facets whose label is among `sides`.
    """
    omega, cells = meshes.omega, meshes.cells

    def summed(dim: int, entities: Array, values: Array) -> Array:
        layout = entity_layout(omega, dim)
        values = np.broadcast_to(values, entities.shape).ravel()
        return layout.accumulate(1.0 * np.bincount(entities.ravel(), values, layout.size))

    facets, vertices = cell_entities(omega, cells.dim - 1), cell_entities(omega, 0)
    own = meshes.cell_labels[:, None] + 1
    other = summed(cells.dim - 1, facets, own)[facets] - own
    outline = np.where(other == 0, sides[meshes.facet_labels], other != own)
    ends = vertices[:, FACETS[cells.dim]][outline]
    on_outline = summed(0, ends, np.ones(1)) > 0
    if cells.dim == 1:
        return 1 * on_outline[vertices]
    # Along a straight outline the tangents at a vertex are parallel, and their spread is zero.
    x, y = np.diff(cells.vertices[:, FACETS[2]][outline], axis=1)[:, 0].T
    xx, xy, yy = (summed(0, ends, (t / (x * x + y * y))[:, None]) for t in (x * x, x * y, y * y))
    return (1 * on_outline + (xx * yy - xy**2 > 0.03 * (xx + yy) ** 2))[vertices]


def graded_thickness(meshes: Meshes, cuts: Array, ends: Array | int) -> tuple[Array, Array]:
    """The nodes of I after so many rounds of cuts in each cell, and the layer of each new cell.

    A cell at one face of its layer is cut near that face, and then only that part is cut again.
    A cell that fills its layer is cut near its entry of `ends`: −1 for the bottom, 1 for the top.
    Other cells are halved.
    """
    z, layers = meshes.z, meshes.z_layers
    while cuts.any():
        faces = np.diff(layers, prepend=-1, append=-1) != 0
        side = (1 * faces[:-1] - faces[1:] - ends * (faces[:-1] & faces[1:]))[cuts > 0]
        marked = np.flatnonzero(cuts)
        share = 0.5 - side * (0.5 - NEAR)
        z = np.insert(z, marked + 1, z[marked] + share * (z[marked + 1] - z[marked]))
        left = cuts[marked] - 1
        cuts = cuts.copy()
        cuts[marked] = np.where(side < 0, 0, left)
        cuts = np.insert(cuts, marked + 1, np.where(side > 0, 0, left))
        layers, ends = np.insert(layers, marked + 1, layers[marked]), 0
    return z, layers
