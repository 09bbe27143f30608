"""REFINE: halve marked cells, hand their labels down, and check that nothing is lost."""

from dataclasses import replace

import numpy as np

from pgd_fenicsx.arrays import EPS, Array
from pgd_fenicsx.mesh.bisection import Children, bisect
from pgd_fenicsx.mesh.grading import graded_thickness, singularity
from pgd_fenicsx.mesh.meshes import Meshes, subdivided
from pgd_fenicsx.mesh.plane import Plane
from pgd_fenicsx.parallel import largest, total


def refine(
    meshes: Meshes,
    in_plane: Array,
    thickness: Array,
    edges: Array | None = None,
    *,
    singular_sides: Array | None = None,
    ends: Array | int = 0,
) -> tuple[Meshes, Array]:
    """Halve each cell of ω and of I as many times as asked. ω is rebalanced, never gathered.

    With `edges`, of shape (cells, 3), only those edges of ω are halved instead. With
    `singular_sides`, a mask of the labels of sides, cells are graded instead, and those of I
    towards their `ends`. Also returns the global index of the cell that each of ω's came from.
    """
    fine, levels, parents = meshes, in_plane.astype(np.int8), meshes.cell_numbers
    if edges is not None:
        towards = None if singular_sides is None else singularity(meshes, singular_sides)
        children = bisect(meshes.plane, edges, keep_shape=False, towards=towards)
        fine, (parents,) = _divided(meshes, children, parents)
    else:
        for left in range(int(largest(meshes.comm, levels)), 0, -1):
            chosen = np.repeat(levels[:, None] > 0, 1 if meshes.dim == 2 else 3, axis=1)
            children = bisect(fine.plane, chosen, keep_shape=True)
            fine, (levels, parents) = _divided(fine, children, levels, parents, balance=left == 1)
            levels = np.maximum(levels - 1, 0)
    if fine is not meshes:
        require_conserved(meshes, fine)
    if singular_sides is not None:
        z, z_layers = graded_thickness(meshes, thickness.astype(int), ends)
        return replace(fine, z=z, z_layers=z_layers), parents
    z, coarse = subdivided(meshes.z, 2 ** thickness.astype(int))
    return replace(fine, z=z, z_layers=meshes.z_layers[coarse]), parents


def _divided(
    meshes: Meshes, children: Children, *extra: Array, balance: bool = True
) -> tuple[Meshes, list[Array]]:
    """The meshes with a refined ω. Each new cell inherits its parent's row of each `extra` too."""
    plane = Plane(meshes.comm, children.cells, children.x, balance=balance)
    parents, facets = children.parents, children.facets
    carriers = [carrier for carrier, _ in meshes.ancestors]
    columns = (meshes.cell_labels, *(origin for _, origin in meshes.ancestors), *extra)
    facet_labels, cell_labels, *rest = plane.follow(
        np.where(facets < 0, -1, meshes.facet_labels[parents[:, None], facets]),
        *(column[parents] for column in columns),
    )
    fine = replace(
        meshes,
        plane=plane,
        cell_labels=cell_labels,
        facet_labels=facet_labels,
        ancestors=tuple(zip(carriers, rest, strict=False)),
    )
    return fine, rest[len(carriers) :]


def require_conserved(before: Meshes, after: Meshes) -> None:
    """Raise unless every label, of cells and of facets, has the same measure on both meshes."""
    reach = np.abs(before.box).max()
    for kind, old, new, count in (
        ("cells", before.cells, after.cells, len(before.regions)),
        ("facets", before.boundary, after.boundary, len(before.sides)),
    ):
        # Rounding shifts a new node by EPS × reach, and with it the outline of a simplex.
        outlines = new.diameter if new.dim == 2 else np.full(len(new), new.dim)
        columns = (old.labels, old.size), (new.labels, new.size), (new.labels, outlines)
        was, now, outline = total(before.comm, [np.bincount(*c, count) for c in columns])
        changed = ~(np.abs(now - was) <= 1e-9 * was + 16 * EPS * reach * outline)
        if changed.any():
            label = changed.argmax()
            raise RuntimeError(
                f"Refinement changed the measure of the {kind} with label {label} from "
                f"{was[label]:.12g} to {now[label]:.12g}, so no bound would hold. This is a fault "
                "of pgd_fenicsx or of dolfinx: please report it, with the mesh."
            )
