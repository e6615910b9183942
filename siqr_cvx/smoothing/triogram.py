"""Functions of two columns that are linear on each triangle of a mesh (Koenker and Mizera, 2004)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, QhullError

from siqr_cvx.support.types import Array, Matrix

FLAT = 1e-9  # a triangle this thin, relative to its length, is three points on a line and rounding
ROUNDING = 1e-12  # of the terms that cancel in a bend
BLOCK = 2**20  # pairs of a point and an edge that are compared at once


class CollinearError(ValueError):
    """The points span no triangle."""


@dataclass(frozen=True, eq=False)
class Mesh:
    """The Delaunay triangulation of some distinct `vertices`."""

    vertices: Array

    @classmethod
    def of(cls, points: Array) -> "Mesh":
        """Return the mesh on the distinct points; those that only rounding separates count as one."""
        vertices = np.unique(points, axis=0)
        try:
            while len(used := np.unique((mesh := cls(vertices)).triangles)) not in (
                0,
                len(vertices),
            ):
                vertices = vertices[used]
        except QhullError:
            used = np.empty(0)
        if not len(used):
            raise CollinearError(
                f"its {len(np.unique(points, axis=0))} distinct points lie on a line"
            )
        return mesh

    def __getstate__(self) -> dict[str, Array]:
        return {"vertices": self.vertices}

    def _standard(self, points: Array) -> Array:
        """Return the points in a unit square. One scale for both columns keeps the angles."""
        return (points - self.vertices.mean(axis=0)) / (np.ptp(self.vertices, axis=0).max() or 1.0)

    @cached_property
    def _points(self) -> Array:
        return self._standard(self.vertices)

    @cached_property
    def _delaunay(self) -> Delaunay:
        return Delaunay(self._points)

    @cached_property
    def _is_proper(self) -> Array:
        corners = self._points[self._delaunay.simplices]
        sides = corners - np.roll(corners, 1, axis=1)
        return np.abs(_cross(sides[:, 0], sides[:, 1])) > FLAT * (sides**2).sum(axis=2).max(axis=1)

    @property
    def triangles(self) -> Array:
        """The three vertices of each triangle, by number."""
        return self._delaunay.simplices[self._is_proper]

    @cached_property
    def _edges(self) -> tuple[Array, Array]:
        """The inner edges, as their ends and the two far corners; and the ends of the outer ones."""
        turns = np.vstack([np.roll(self.triangles, k, axis=1) for k in range(3)])
        turns[:, :2].sort(axis=1)
        turns = turns[np.lexsort((turns[:, 1], turns[:, 0]))]
        twins = np.flatnonzero((turns[1:, :2] == turns[:-1, :2]).all(axis=1))
        inner = np.column_stack([turns[twins], turns[twins + 1, 2]])
        return inner, np.delete(turns[:, :2], np.append(twins, twins + 1), axis=0)

    @cached_property
    def bends(self) -> Matrix:
        """The matrix that takes the vertices' values to each inner edge's length times its bend.

        The bend is the jump in the gradient, which is across the edge; it is positive in a valley.
        """
        corners = self._edges[0]
        start, end, *far = self._points[corners.T]
        edge, entries = end - start, np.zeros(corners.shape)
        square = (edge**2).sum(axis=1)
        for k, corner in enumerate(far):
            # The slope away from the edge is the corner's rise over its foot, divided by its height.
            foot = ((corner - start) * edge).sum(axis=1) / square
            factor = square / np.abs(_cross(edge, corner - start))
            entries[:, [0, 1, 2 + k]] += factor[:, None] * np.column_stack(
                [foot - 1, -foot, np.ones(len(foot))]
            )
        return _rows(entries, corners, len(self.vertices))

    def hats(self, points: Array) -> Matrix:
        """Return the matrix that takes the vertices' values to those at the points.

        A point outside the mesh gets the value at the nearest point of its border.
        """
        points = self._standard(points)
        found = self._delaunay.find_simplex(points)
        is_inside = (found >= 0) & self._is_proper[found]
        corners, weights = self._delaunay.simplices[found], np.zeros((len(points), 3))
        rays = self._points[corners[is_inside]] - points[is_inside, None]
        areas = _cross(np.roll(rays, -1, axis=1), np.roll(rays, 1, axis=1))
        weights[is_inside] = areas / areas.sum(axis=1, keepdims=True)

        border, outside = self._edges[1], np.flatnonzero(~is_inside)
        start, end = self._points[border.T]
        for rows in np.array_split(outside, len(outside) * len(border) // BLOCK + 1):
            rays, edge = points[rows, None] - start, end - start
            along = np.clip((rays * edge).sum(axis=2) / (edge**2).sum(axis=1), 0, 1)
            nearest = ((rays - along[..., None] * edge) ** 2).sum(axis=2).argmin(axis=1)
            share = along[np.arange(len(rows)), nearest]
            corners[rows, :2], weights[rows, :2] = border[nearest], np.c_[1 - share, share]
        return _rows(weights, corners, len(self.vertices))

    def contains(self, points: Array) -> Array:
        """Return which points lie in the convex hull of the vertices."""
        return self._delaunay.find_simplex(self._standard(points)) >= 0


@dataclass(frozen=True, eq=False)
class Triogram:
    """Has `values` at the vertices of its `mesh`, and is linear on each triangle.

    Outside the mesh, it has the value at the nearest point of the border.

    Examples
    --------
    >>> mesh = Mesh.of(np.array([[0.0, 0.0], [0.0, 1.0], [1.0, 0.0]]))
    >>> Triogram(mesh, np.array([0.0, 2.0, 4.0]))([[0.25, 0.25], [0.5, -9.0]]).round(9)
    array([1.5, 2. ])
    """

    mesh: Mesh
    values: Array

    @property
    def knots(self) -> Array:
        """The vertices, as two columns."""
        return self.mesh.vertices

    @property
    def variation(self) -> float:
        """The total variation of the gradient."""
        bends = np.abs(self.mesh.bends @ self.values)
        return float(bends[bends > ROUNDING * (abs(self.mesh.bends) @ np.abs(self.values))].sum())

    def __call__(self, points: Array) -> Array:
        points = np.asarray(points, dtype=float)
        if points.ndim != 2 or points.shape[1] != 2:
            raise ValueError(f"A triogram takes rows of two columns; got shape {points.shape}.")
        return self.mesh.hats(points) @ self.values


def _cross(first: Array, second: Array) -> Array:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def _rows(entries: Array, columns: Array, width: int) -> Matrix:
    rows = np.repeat(np.arange(len(entries)), entries.shape[1])
    matrix = sparse.csr_array((entries.ravel(), (rows, columns.ravel())), (len(entries), width))
    matrix.eliminate_zeros()
    return matrix
