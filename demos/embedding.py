"""The solver inside a dolfinx program: your objects go in, and dolfinx Functions come out.

    −div(k∇u) = 0 in (0, 1)² × (0, 0.2),    k∇u·n = g − h u on the top,    u = 0 at x = 0,

with the rest of the boundary insulated, h = 2, and k = 4 for x > ½ and 1 elsewhere. The mesh, its
MeshTags, the Function g = 1 + x y and the communicator are the program's own. The same problem is
then solved in 3D by plain dolfinx, and the two solutions are compared in its space.

Under mpiexec the even and the odd ranks each form a group. Both solve this problem; a parameter
study would give each group its own.
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import pictures, say, show_log, table
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector, set_bc
from petsc4py import PETSc

import pgd_fenicsx as pgd
from pgd_fenicsx import plot

THICKNESS, H = 0.2, 2.0
SOFT, HARD, COLD = 1, 2, 7

group = MPI.COMM_WORLD.rank % 2
comm = MPI.COMM_WORLD.Split(group)


def integral(form: ufl.Form) -> float:
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


def top_of(box: mesh.Mesh) -> ufl.Measure:
    facets = mesh.locate_entities_boundary(box, 2, lambda x: np.isclose(x[2], THICKNESS))
    return ufl.ds(1, domain=box, subdomain_data=mesh.meshtags(box, 2, np.sort(facets), 1))


def plain_solve(V: fem.FunctionSpace, top: ufl.Measure) -> fem.Function:
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    k = ufl.conditional(x[0] > 0.5, 4.0, 1.0)
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + H * u * v * top
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)]
    matrix = assemble_matrix(fem.form(a), bcs)
    matrix.assemble()
    load = assemble_vector(fem.form((1 + x[0] * x[1]) * v * top))
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    set_bc(load, bcs)
    solver, result = PETSc.KSP().create(comm), fem.Function(V)
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.setTolerances(rtol=1e-10)
    solver.setErrorIfNotConverged(True)
    solver.solve(load, result.x.petsc_vec)
    result.x.scatter_forward()
    for thing in (solver, matrix, load):
        thing.destroy()
    return result


# What the program already has.
omega = mesh.create_unit_square(comm, 4, 4)
cells = np.arange(omega.topology.index_map(2).size_local, dtype=np.int32)
materials = np.where(mesh.compute_midpoints(omega, 2, cells)[:, 0] > 0.5, HARD, SOFT)
cell_tags = mesh.meshtags(omega, 2, cells, materials.astype(np.int32))
cold = mesh.locate_entities_boundary(omega, 1, lambda x: np.isclose(x[0], 0))
facet_tags = mesh.meshtags(omega, 1, np.sort(cold), COLD)
g = fem.Function(fem.functionspace(omega, ("Lagrange", 2)))
g.interpolate(lambda x: 1 + x[0] * x[1])

# It goes in as it is.
show_log()
plate = pgd.Plate(omega, [pgd.Layer("all", THICKNESS)], cell_tags=cell_tags, facet_tags=facet_tags)
problem = pgd.Diffusion(
    plate,
    conductivity={pgd.Volume(SOFT): 1.0, pgd.Volume(HARD): 4.0},
    boundary={pgd.Top(): pgd.Robin(H, flux=g), pgd.Side(COLD): pgd.Dirichlet(0.0)},
)
solution = pgd.solve(problem, rtol=0.01)
say(f"\n{solution}")

# Modes and indicators come out as Functions on the refined meshes, ready for UFL.
r, s = solution.mode(0)
eta, _ = solution.indicators()
eta_total = np.sqrt(integral(eta**2 / ufl.CellVolume(solution.plate.mesh) * ufl.dx))
say(f"\nThe first mode r(x, y) s(z) has ∫ r = {integral(r * ufl.dx):.4f}.")
say(f"The indicators add up to {eta_total:.3g}.")

# The whole field comes out in any Lagrange space on a mesh of the plate.
box = mesh.create_box(comm, [[0, 0, 0], [1, 1, THICKNESS]], [16, 8, 4], mesh.CellType.hexahedron)
V, top = fem.functionspace(box, ("Lagrange", 2)), top_of(box)
u_pgd, u_plain = solution.interpolate(V), plain_solve(V, top)

interval = solution.bound(pgd.Mean(pgd.Top()))
means = {"PGD, interpolated": integral(u_pgd * top), "plain dolfinx": integral(u_plain * top)}
difference = np.sqrt(integral((u_pgd - u_plain) ** 2 * ufl.dx) / integral(u_plain**2 * ufl.dx))
table(
    "The mean of u on the top",
    ["method", "value"],
    [["guaranteed", interval], *([name, f"{mean:.6f}"] for name, mean in means.items())],
)
say(f"The two fields differ by {100 * difference:.3f} % in L².")

if group == 0:
    with pictures() as folder:
        plot.modes(solution, folder / "embedding_modes.png", count=3)
        plot.temperature(solution, folder / "embedding_u.png")
