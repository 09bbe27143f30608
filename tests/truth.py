"""Integrals of a solution, taken through its public methods alone."""

from dataclasses import dataclass

import basix
import dolfinx
import numpy as np


@dataclass
class Rule:
    """Quadrature points, weights, and on the boundary the outward normals."""

    points: np.ndarray
    weights: np.ndarray
    normals: np.ndarray | None = None

    def __call__(self, values):
        return float(self.weights @ values)

    def where(self, mask):
        normals = None if self.normals is None else self.normals[mask]
        return Rule(self.points[mask], self.weights[mask], normals)


def simplex_rule(vertices, degree):
    dim = vertices.shape[1] - 1
    if dim == 0:
        return vertices[:, 0], np.ones(len(vertices))
    cell = basix.CellType.interval if dim == 1 else basix.CellType.triangle
    points, weights = basix.make_quadrature(cell, degree)
    edges = vertices[:, 1:] - vertices[:, :1]
    sizes = np.linalg.norm(edges[:, 0], axis=1) if dim == 1 else np.abs(np.linalg.det(edges))
    x = vertices[:, :1] + points @ edges
    return x.reshape(-1, x.shape[2]), np.outer(sizes, weights).ravel()


def product_rule(x, x_weights, z, z_weights):
    points = np.column_stack([np.repeat(x, len(z), axis=0), np.tile(z, (len(x), 1))])
    return points, np.outer(x_weights, z_weights).ravel()


def all_cells(mesh):
    """The vertices of every cell, on every rank."""
    dim = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    mesh.topology.create_connectivity(dim, dim)
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dim, cells).reshape(-1, dim + 1)
    return np.concatenate(mesh.comm.allgather(mesh.geometry.x[nodes, :dim]))


def rules(plate, degree):
    """Rules on the volume and on the boundary of a plate's tensor mesh."""
    cells, z = all_cells(plate.mesh), plate.z
    dim = cells.shape[2]
    plane = simplex_rule(cells, degree)
    line = simplex_rule(np.stack([z[:-1], z[1:]], axis=1)[:, :, None], degree)
    parts = []
    for height, sign in ((z[0], -1), (z[-1], 1)):
        points, weights = product_rule(*plane, np.array([[height]]), np.ones(1))
        parts.append((points, weights, np.tile(sign * np.eye(dim + 1)[-1], (len(points), 1))))
    facets = {}
    for cell in cells:
        for i in range(dim + 1):
            facet = np.delete(cell, i, axis=0)
            key = tuple(sorted(map(tuple, facet)))
            if facets.pop(key, None) is None:
                facets[key] = facet, cell[i]
    for facet, opposite in facets.values():
        normal = facet[0] - opposite
        if dim == 2:
            along = facet[1] - facet[0]
            normal = normal - along * (normal @ along) / (along @ along)
        points, weights = product_rule(*simplex_rule(facet[None], degree), *line)
        normal = np.append(normal / np.linalg.norm(normal), 0)
        parts.append((points, weights, np.tile(normal, (len(points), 1))))
    return Rule(*product_rule(*plane, *line)), Rule(*map(np.concatenate, zip(*parts, strict=True)))


def homogeneous_error(solution, exact_square, source=0.0, top_flux=0.0):
    """‖u − u_m‖² = ‖u‖² + ‖u_m‖² − 2 L(u_m), for a uniform source and a uniform flux on top."""
    cells, z = all_cells(solution.plate.mesh), solution.plate.z
    plane, work = simplex_rule(cells, 5), 0.0
    line = simplex_rule(np.stack([z[:-1], z[1:]], axis=1)[:, :, None], 5)
    for load, thickness in ((source, line), (top_flux, (z[-1:, None], np.ones(1)))):
        if load:
            points, weights = product_rule(*plane, *thickness)
            work += load * weights @ solution.eval(points)
    return np.sqrt(max(exact_square + solution.energy_norm**2 - 2 * work, 0))
