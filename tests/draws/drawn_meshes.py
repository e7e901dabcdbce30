"""The mesh of a case, which may be turned, moved and renumbered without changing the problem."""

import itertools

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph, mesh

UTM_ORIGIN = np.array([4.5e5, 6.7e6, -2e3])
# A renumbering of each cell's corners that leaves it the same cell.
TURNS = {
    "triangle": [1, 0, 2],
    "quadrilateral": [1, 3, 0, 2],
    "hexahedron": [1, 3, 0, 2, 5, 7, 4, 6],
}


def random_rotation(rng, dim):
    rotation = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    rotation[:, 0] *= np.sign(np.linalg.det(rotation))
    return rotation


def unit_arrays(case):
    """The vertices in the unit box, and the cells."""
    dim, counts = case.dim, np.array(case.counts)
    lattice = np.indices(counts + 1).reshape(dim, -1).T
    is_inner = (lattice > 0) & (lattice < counts)
    moves = case.random(2).uniform(-1, 1, lattice.shape) * case.distortion * is_inner
    boxes = np.indices(counts).reshape(dim, -1).T
    if case.is_split:
        boxes = boxes[boxes[:, 0] != counts[0] // 2]
    offsets = [corner[::-1] for corner in itertools.product((0, 1), repeat=dim)]
    corners = np.transpose([np.ravel_multi_index((boxes + x).T, counts + 1) for x in offsets])
    if case.cell in ("triangle", "tetrahedron"):  # one for each path along the edges of a box
        orders = itertools.permutations(1 << np.arange(dim))
        corners = np.concatenate([corners[:, np.cumsum([0, *order])] for order in orders])
    used, cells = np.unique(corners, return_inverse=True)
    return ((lattice + moves) / counts)[used], cells.reshape(corners.shape)


class Domain:
    """A case's mesh. Arrays over its cells are in the case's own order, on every rank.

    Attributes:
        box: The lengths of its sides.
        rotation, origin: Where it is.
        centres: Of the cells, in the unit box.
        local_cells: The case's number of each cell on this rank.
    """

    def __init__(self, case, comm, length, is_moved, is_shuffled):
        dim, (points, cells) = case.dim, unit_arrays(case)
        self.box = length * np.array([1.0] * (dim - 1) + [1 / case.aspect])
        self.centres, self.rotation, self.origin = points[cells].mean(1), np.eye(dim), np.zeros(dim)
        if is_moved:
            self.rotation = random_rotation(case.random(4), dim)
            self.origin = UTM_ORIGIN[:dim] * min(1, self.box[-1] / 10)
        points, order = self.place(points), np.arange(len(cells))
        if is_shuffled:
            rng = case.random(5)
            order, names = rng.permutation(len(cells)), rng.permutation(len(points))
            cells, points = names[cells[order]], points[np.argsort(names)]
            if case.cell in TURNS:
                some = rng.random(len(cells)) < 0.5
                cells[some] = cells[some][:, TURNS[case.cell]]
        own = slice(None if comm.rank == 0 else 0)
        self.element = basix.ufl.element("Lagrange", case.cell, 1, shape=(dim,))
        # ParMETIS would keep a communicator for each of the thousands of meshes.
        scotch = mesh.create_cell_partitioner(graph.partitioner_scotch(), mesh.GhostMode.none, 2)
        arrays = np.ascontiguousarray(cells[own], np.int64), np.ascontiguousarray(points[own])
        self.mesh = mesh.create_mesh(comm, arrays[0], ufl.Mesh(self.element), arrays[1], scotch)
        self.local_cells = order[self.mesh.topology.original_cell_index]

    def place(self, unit_points):
        return (np.asarray(unit_points) * self.box) @ self.rotation.T + self.origin

    def side(self, index):
        """The facets at the low end of axis 0 for index 0, at its high end for 1, and so on."""
        dim, (axis, end) = len(self.box), divmod(index, 2)

        def is_on_side(x):
            unit_points = (x[:dim].T - self.origin) @ self.rotation / self.box
            return abs(unit_points[:, axis] - end) < 1e-4

        return mesh.locate_entities_boundary(self.mesh, dim - 1, is_on_side)

    def boundary(self):
        dim = len(self.box)
        self.mesh.topology.create_connectivity(dim - 1, dim)
        return mesh.exterior_facet_indices(self.mesh.topology)

    def constant(self, value):
        return fem.Constant(self.mesh, np.array(value, float, order="C"))

    def field(self, values):
        """A DG0 Function, from values [cell, ...]."""
        shape, local = np.shape(values)[1:], np.asarray(values, float)[self.local_cells]
        function = fem.Function(fem.functionspace(self.mesh, ("DG", 0, shape or None)))
        dofs = function.function_space.dofmap.list[:, 0]
        function.x.array.reshape(-1, *shape)[dofs] = local
        return function
