"""Hands cellwise polynomials to the user as dolfinx Functions."""

import basix.ufl
import numpy as np
from dolfinx.fem import Function, FunctionSpace, functionspace
from dolfinx.mesh import Mesh

from pgd_fenicsx import compat
from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.simplices import polynomials
from pgd_fenicsx.parallel import Layout
from pgd_fenicsx.solution.locate import Locator
from pgd_fenicsx.solution.separable import SolvedFields


def as_function(
    mesh: Mesh, coefficients: Array, degree: int, name: str, continuous: bool = False
) -> Function:
    """The Function with these (owned cells, [components,] polynomials) coefficients."""
    shape = coefficients.shape[1:-1]
    element = basix.ufl.element(
        "Lagrange", mesh.basix_cell(), degree, shape=shape or None, discontinuous=not continuous
    )
    function = Function(functionspace(mesh, element), name=name, dtype=np.float64)
    space = function.function_space
    values = coefficients @ polynomials(degree, compat.interpolation_points(space))
    dofs = space.dofmap.list[: len(coefficients)].ravel()
    layout = Layout(mesh.comm, space.dofmap.index_map)
    counts = layout.accumulate(1.0 * np.bincount(dofs, minlength=layout.size))
    columns = function.x.array.reshape(layout.size, int(np.prod(shape))).T
    for column, own in zip(columns, np.moveaxis(values, 1, 0) if shape else [values], strict=True):
        column[:] = layout.accumulate(1.0 * np.bincount(dofs, own.ravel(), layout.size)) / counts
    return function


def as_thickness_function(
    mesh: Mesh, coefficients: Array, name: str, continuous: bool = False
) -> Function:
    """The same on the thickness mesh, for coefficients whose cells run from bottom to top."""
    ordered = coefficients[np.asarray(mesh.topology.original_cell_index)]
    return as_function(mesh, ordered, coefficients.shape[-1] - 1, name, continuous)


def interpolate(fields: SolvedFields, space: FunctionSpace) -> Function:
    """The temperature's interpolant in a scalar space on a mesh of the whole plate."""
    d = fields.meshes.dim
    if not isinstance(space, FunctionSpace) or space.ufl_element().reference_value_shape != ():
        raise ProblemError("interpolate needs a scalar dolfinx FunctionSpace.")
    if space.mesh.topology.dim != d:
        raise ProblemError(f"interpolate needs a space on a {d}D mesh of the plate, with z last.")
    if not space.element.interpolation_ident:
        raise ProblemError("interpolate needs a Lagrange or DG space.")
    function = Function(space, name="u", dtype=np.float64)
    points = space.tabulate_dof_coordinates()[:, :d]
    function.x.array[:] = Locator(fields.meshes).scattered(fields.temperature_at, points)
    function.x.scatter_forward()
    return function
