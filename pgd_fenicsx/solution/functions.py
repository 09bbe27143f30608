"""Hands cellwise polynomials to the user as dolfinx Functions."""

import basix.ufl
import numpy as np
from dolfinx.fem import Function, FunctionSpace, functionspace
from dolfinx.mesh import Mesh

from pgd_fenicsx import compat
from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.simplices import polynomials
from pgd_fenicsx.mesh.topology import owned_cells
from pgd_fenicsx.parallel import Layout, largest
from pgd_fenicsx.solution.locate import Locator
from pgd_fenicsx.solution.separable import SolvedFields

# Values that differ by less than this share of the largest one differ by rounding.
_ROUNDING = 1e-9

# The relative precision of the nodes that a mesh generator leaves.
_MESH_NOISE = 1e-11


def as_function(
    mesh: Mesh, coefficients: Array, degree: int, name: str, *, continuous: bool = False
) -> Function:
    """The DG Function with these (owned cells, [components,] polynomials) coefficients.

    With `continuous` it is a Lagrange Function instead, provided that it has no jumps.
    """
    shape, comm = coefficients.shape[1:-1], mesh.comm
    element = basix.ufl.element(
        "Lagrange", mesh.basix_cell(), degree, shape=shape or None, discontinuous=not continuous
    )
    function = Function(functionspace(mesh, element), name=name, dtype=np.float64)
    space = function.function_space
    values = coefficients @ polynomials(degree, compat.interpolation_points(space))
    values = np.moveaxis(values, 1, -1).reshape(-1, space.dofmap.bs)
    dofs = space.dofmap.list[: len(coefficients)].ravel()
    means = _means(space, dofs, values)
    if continuous and largest(comm, means[dofs] - values) > _ROUNDING * largest(comm, values):
        return as_function(mesh, coefficients, degree, name)
    function.x.array[:] = means.ravel()
    return function


def _means(space: FunctionSpace, dofs: Array, rows: Array) -> Array:
    """For each dof of a space, the mean of the rows that the cells on all ranks give it."""
    layout = Layout(space.mesh.comm, space.dofmap.index_map)
    counts, *sums = (
        layout.accumulate(1.0 * np.bincount(dofs, column, layout.size))
        for column in (None, *rows.T)
    )
    return np.column_stack(sums) / np.maximum(counts, 1)[:, None]


def as_thickness_function(
    mesh: Mesh, coefficients: Array, name: str, *, continuous: bool = False
) -> Function:
    """A Function on the thickness mesh, from coefficients whose cells run from bottom to top."""
    ordered = coefficients[np.asarray(mesh.topology.original_cell_index)]
    return as_function(mesh, ordered, coefficients.shape[-1] - 1, name, continuous=continuous)


def interpolate(fields: SolvedFields, space: FunctionSpace) -> Function:
    """The temperature's interpolant in a scalar space on a mesh of the solid, or of a part of it.

    At a contact, a dof takes the value on the side of its cells; the upper if it has cells on both.
    """
    d = fields.meshes.dim
    if not isinstance(space, FunctionSpace) or space.ufl_element().reference_value_shape != ():
        raise ProblemError("interpolate needs a scalar dolfinx FunctionSpace.")
    if space.mesh.topology.dim != d:
        raise ProblemError(f"interpolate needs a space on a {d}D mesh of the plate, with z last.")
    if not space.element.interpolation_ident:
        raise ProblemError("interpolate needs a Lagrange or DG space.")
    x = space.mesh.geometry.x
    points = space.tabulate_dof_coordinates()[:, :d]
    dofs = space.dofmap.list[: owned_cells(space.mesh)]
    middles = x[compat.geometry_dofmap(space.mesh)[: len(dofs)], :d].mean(axis=1, dtype=float)
    inwards = (middles[:, None] - points[dofs]).reshape(-1, d)
    # The mean of this entry is negative only if all the cells of a dof lie below it.
    inwards[:, -1] = np.where(inwards[:, -1] < 0, -1e-6, 1)
    sides = _means(space, dofs.ravel(), inwards)
    locator = Locator(fields.meshes, max(float(np.finfo(x.dtype).eps), _MESH_NOISE))
    function = Function(space, name="u", dtype=x.dtype)
    function.x.array[:] = locator.scattered(fields.temperature_at, points, sides)
    function.x.scatter_forward()
    return function
