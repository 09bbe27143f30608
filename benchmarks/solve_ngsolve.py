"""The plate in 3D with NGSolve, on hexahedra, with static condensation."""

import time
from itertools import chain

import ngsolve as ngs
import numpy as np
from grids import Graded, Nodes, Uniform
from netgen import meshing
from stacks import Array, Stack

ngs.SetNumThreads(1)
ngs.SetHeapSize(100_000_000)
ngs.ngsglobals.msg_level = 0


def _quads(sheet: Array) -> Array:
    corners = [sheet[:-1, :-1], sheet[1:, :-1], sheet[1:, 1:], sheet[:-1, 1:]]
    return np.stack(corners, axis=-1).reshape(-1, *sheet.shape[2:], 4)


def _mesh(nodes: Nodes) -> ngs.Mesh:
    """Cells and the quadrilaterals of the top come in the order of `np.ndindex`."""
    points = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1)
    ids = np.arange(points.size // 3, dtype=np.int32).reshape(points.shape[:3])
    mesh = meshing.Mesh(dim=3)
    mesh.AddPoints(points.reshape(-1, 3))
    quads = _quads(ids)[..., ::-1]
    cells = np.concatenate([quads[:, :-1], quads[:, 1:]], axis=-1).reshape(-1, 8)
    mesh.AddElements(dim=3, index=mesh.AddRegion("plate", dim=3), data=cells, base=0)
    faces = {"top": ids[:, :, -1], "bottom": ids[:, :, 0].T, "right": ids[-1], "back": ids[:, -1].T}
    for name, sheet in faces.items():
        mesh.AddElements(dim=2, index=mesh.AddRegion(name, dim=2), data=_quads(sheet), base=0)
    return ngs.Mesh(mesh)


def _piecewise(space: ngs.FESpace, values: Array) -> ngs.GridFunction:
    function = ngs.GridFunction(space)
    function.vec.FV().NumPy()[: values.size] = values.ravel()
    return function


def _space(mesh: ngs.Mesh, degree: int, fixed: str, levels: int | None) -> ngs.H1:
    """Given the number of `levels` of nodes, the degree is 1 through the thickness."""
    if levels is None:
        return ngs.H1(mesh, order=degree, dirichlet=fixed)
    space = ngs.H1(mesh, order=1, dirichlet=fixed, order_policy=ngs.ORDER_POLICY.VARIABLE)
    for node in chain(mesh.edges, mesh.faces):
        first, *others = node.vertices
        if all((vertex.nr - first.nr) % levels == 0 for vertex in others):
            space.SetOrder(node, degree)
    space.UpdateDofTables()
    return space


def solve(
    stack: Stack, grid: Uniform | Graded, degree: int, solver: str, linear_in_z: bool = False
) -> dict[str, float]:
    """Mesh, assemble and solve, by "cholesky" or by CG with "bddc"."""
    start = time.perf_counter()
    nodes = grid.nodes(stack)
    mesh = _mesh(nodes)
    meshed = time.perf_counter() - start

    i, j, k = (stack.blocks(n, (axis[1:] + axis[:-1]) / 2) for n, axis in enumerate(nodes))
    cells, facets = ngs.L2(mesh, order=0), ngs.SurfaceL2(mesh, order=0)
    diagonals = stack.conductivity[np.ix_(i, j, k)]
    diagonal = ngs.CF(tuple(_piecewise(cells, diagonals[..., n]) for n in range(3)))
    fixed = "" if stack.convection else "bottom|right|back"
    space = _space(mesh, degree, fixed, len(nodes[2]) if linear_in_z else None)
    u, v = space.TnT()
    a = ngs.BilinearForm(space, symmetric=True, condense=True)
    # The built-in integrator for a diagonal tensor is faster than the symbolic one.
    a += ngs.BFI("ortholaplace", dim=3, coef=[diagonal[n] for n in range(3)])
    if stack.convection:
        a += stack.convection * u * v * ngs.ds("top|bottom")
    preconditioner = ngs.Preconditioner(a, "bddc") if solver == "bddc" else None
    a.Assemble()
    flux = _piecewise(facets, stack.flux[np.ix_(i, j)])
    # A load on the surface has no part inside the cells, so there is none to condense.
    load = ngs.LinearForm(flux * v * ngs.ds("top")).Assemble().vec

    if preconditioner is None:
        inverse = a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
    else:
        inverse = ngs.CGSolver(a.mat, preconditioner.mat, tol=1e-4, maxiter=2000)
    solution = ngs.GridFunction(space)
    x = solution.vec
    x.data = inverse * load
    energy = 2 * ngs.InnerProduct(load, x) - ngs.InnerProduct((a.mat * x).Evaluate(), x)
    x.data += a.harmonic_extension * x

    answer = {"unknowns": space.ndof, "energy": energy, "meshing": meshed}
    if stack.probe is not None:
        area = np.diff(stack.axes[0]) @ stack.probe @ np.diff(stack.axes[1])
        weight = _piecewise(facets, stack.probe[np.ix_(i, j)] / area)
        top = mesh.Boundaries("top")
        answer["value"] = ngs.Integrate(weight * solution, mesh, order=degree, definedon=top)
    return answer
