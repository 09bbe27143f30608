"""The plate in 3D with dolfinx, on hexahedra."""

import time
from collections.abc import Callable

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, Mesh
from grids import Graded, Nodes, Uniform
from petsc4py import PETSc
from stacks import Array, Stack

# In the energy norm this leaves an algebraic error well below that of any mesh used here.
_CG = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": 1e-4, "ksp_max_it": 10_000}
_BOOMERAMG = {
    "pc_hypre_boomeramg_strong_threshold": 0.5,
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_no_CF": True,
    "pc_hypre_boomeramg_relax_type_down": "SOR/Jacobi",
    "pc_hypre_boomeramg_relax_type_up": "backward-SOR/Jacobi",
}
SOLVERS: dict[str, dict[str, object]] = {
    "mumps": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "gamg": _CG | {"pc_type": "gamg", "ksp_rtol": 1e-3},
    "hypre": _CG | _BOOMERAMG | {"pc_type": "hypre", "ksp_rtol": 1e-3},
    "icc": _CG | {"pc_type": "icc"},
}
_JIT = {"cffi_extra_compile_args": ["-O3", "-march=native", "-ffast-math"]}


def linear_solve(a: ufl.Form, load: ufl.Form, bcs: list, solver: str) -> tuple[fem.Function, float]:
    """u_h, and 2 L(u_h) − ‖u_h‖², which is ‖u‖² − ‖u − u_h‖² even after an inexact solve."""
    bilinear, linear = fem.form(a, jit_options=_JIT), fem.form(load, jit_options=_JIT)
    matrix = dolfinx.fem.petsc.assemble_matrix(bilinear, bcs)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    b = dolfinx.fem.petsc.assemble_vector(linear)
    dolfinx.fem.petsc.set_bc(b, bcs)
    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    ksp.setOperators(matrix)
    ksp.setOptionsPrefix(f"{solver}_")
    database = PETSc.Options(f"{solver}_")
    for key, value in SOLVERS[solver].items():
        database[key] = value
    ksp.setFromOptions()
    u = fem.Function(a.arguments()[0].ufl_function_space())
    x = u.x.petsc_vec
    ksp.solve(b, x)
    if ksp.getConvergedReason() < 0:
        raise RuntimeError(f"{solver} failed with PETSc's reason {ksp.getConvergedReason()}.")
    energy = 2 * b.dot(x)
    matrix.mult(x, b)
    energy -= b.dot(x)
    for item in (ksp, matrix, b):
        item.destroy()
    return u, energy


def _mesh(nodes: Nodes) -> Mesh:
    counts = [len(axis) - 1 for axis in nodes]
    mesh = dolfinx.mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], counts], counts, CellType.hexahedron)
    x = mesh.geometry.x
    for i, axis in enumerate(nodes):
        x[:, i] = axis[np.rint(x[:, i]).astype(int)]
    return mesh


def _by_cell(mesh: Mesh, values: Array) -> fem.Function:
    function = fem.Function(fem.functionspace(mesh, ("DG", 0, values.shape[1:])))
    function.x.array.reshape(values.shape)[function.function_space.dofmap.list[:, 0]] = values
    return function


def _plane(axis: int, level: float) -> Callable[[Array], Array]:
    return lambda x: np.abs(x[axis] - level) < 1e-12


def solve(stack: Stack, grid: Uniform | Graded, degree: int, solver: str) -> dict[str, float]:
    """Mesh, assemble and solve."""
    start = time.perf_counter()
    nodes = grid.nodes(stack)
    mesh = _mesh(nodes)
    meshing = time.perf_counter() - start

    cells = np.arange(mesh.topology.index_map(3).size_local, dtype=np.int32)
    middles = dolfinx.mesh.compute_midpoints(mesh, 3, cells)
    i, j, k = (stack.blocks(axis, middles[:, axis]) for axis in range(3))
    conductivity = _by_cell(mesh, stack.conductivity[i, j, k])
    bottom, top = _plane(2, nodes[2][0]), _plane(2, nodes[2][-1])
    variant = basix.LagrangeVariant.gll_warped
    space = fem.functionspace(mesh, basix.ufl.element("Q", "hexahedron", degree, variant))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    rule = {"quadrature_degree": 2 * degree}
    a = ufl.dot(ufl.elem_mult(conductivity, ufl.grad(u)), ufl.grad(v)) * ufl.dx(metadata=rule)

    faces = [dolfinx.mesh.locate_entities_boundary(mesh, 2, top)]
    if stack.convection:
        faces.append(dolfinx.mesh.locate_entities_boundary(mesh, 2, bottom))
    facets = np.concatenate(faces)
    order = np.argsort(facets)
    marks = np.repeat(np.arange(len(faces), dtype=np.int32), [len(face) for face in faces])
    tags = dolfinx.mesh.meshtags(mesh, 2, facets[order], marks[order])
    ds = ufl.Measure("ds", mesh, subdomain_data=tags, metadata=rule)
    bcs = []
    if stack.convection:
        a += stack.convection * u * v * ds((0, 1))
    else:
        right, back = _plane(0, nodes[0][-1]), _plane(1, nodes[1][-1])
        fixed = dolfinx.mesh.locate_entities_boundary(mesh, 2, bottom)
        for side in (right, back):
            fixed = np.union1d(fixed, dolfinx.mesh.locate_entities_boundary(mesh, 2, side))
        bcs.append(fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 2, fixed), space))

    solution, energy = linear_solve(a, _by_cell(mesh, stack.flux[i, j]) * v * ds(0), bcs, solver)
    answer = {"unknowns": len(solution.x.array), "energy": energy, "meshing": meshing}
    if stack.probe is not None:
        area = np.diff(stack.axes[0]) @ stack.probe @ np.diff(stack.axes[1])
        weight = _by_cell(mesh, stack.probe[i, j] / area)
        answer["value"] = fem.assemble_scalar(fem.form(weight * solution * ds(0)))
    return answer


def poisson(mesh: Mesh, solver: str) -> dict[str, float]:
    """−Δu = 1 with u = 0 on the boundary of a plane mesh, at degree 1."""
    space = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    mesh.topology.create_connectivity(1, 2)
    fixed = fem.locate_dofs_topological(
        space, 1, dolfinx.mesh.exterior_facet_indices(mesh.topology)
    )
    a = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    solution, _ = linear_solve(a, v * ufl.dx, [fem.dirichletbc(0.0, fixed, space)], solver)
    return {"unknowns": len(solution.x.array)}
