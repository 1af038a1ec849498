"""Which cell holds a point, and which faces a side's name means."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from helpers import box, skew
from hypothesis import given
from hypothesis import strategies as st

import fem_pickle as fp
from fem_pickle.grid.geometry import Grid
from fem_pickle.grid.locate import find_cells, locate_cells, select_faces
from fem_pickle.grid.meshing import box_arrays, mesh_from_arrays
from fem_pickle.grid.sides import side_warning

MAP_ORIGIN = np.array([512_345.678, 5_403_210.987])


@pytest.mark.parametrize(("origin", "scale"), [(0, 1), (MAP_ORIGIN, 3.7), (0, 1e-6)])
def test_faces_corners_and_the_outer_boundary_go_to_the_first_cell(origin, scale):
    grid = Grid(box(4, 4, warp=lambda x: origin + scale * x))
    points = np.array([[0.25, 0.1], [0.5, 0.5], [0, 0], [1, 1], [1, 0.6], [1.0001, 0.6]])
    assert find_cells(grid, origin + scale * points).tolist() == [0, 5, 0, 15, 11, -1]


@given(st.sampled_from([(7,), (5, 4), (4, 3, 3)]), st.integers(0, 999))
def test_bent_cells_hold_what_lies_between_their_corners(counts, seed):
    grid, random = Grid(box(*counts, warp=skew)), np.random.default_rng(seed)
    weights = random.dirichlet(np.full(grid.vertices.shape[1], 5), grid.n_cells)
    inside = np.einsum("cv,cvd->cd", weights, grid.points[grid.vertices])
    assert find_cells(grid, inside).tolist() == list(range(grid.n_cells))
    assert (find_cells(grid, random.random((200, len(counts)))) >= 0).all()


def test_tetrahedra_agree_with_barycentric_coordinates():
    grid = Grid(dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2))
    points = np.random.default_rng(0).random((50, 3))
    for point, corners in zip(
        points, grid.points[grid.vertices[find_cells(grid, points)]], strict=True
    ):
        assert np.linalg.solve(np.vstack([corners.T, np.ones(4)]), [*point, 1]).min() >= 0


def test_a_hole_and_a_slanted_side_are_outside():
    points, cells = box_arrays([0, 0], [3, 3], [3, 3])
    points[:, 0] += points[:, 1] / 2
    grid = Grid(mesh_from_arrays(MPI.COMM_WORLD, points, np.delete(cells, 4, axis=0)))
    assert find_cells(grid, np.array([[2.25, 1.5], [0.249, 0.5], [0.25, 0.5]])).tolist() == [
        -1,
        -1,
        0,
    ]
    with pytest.raises(fp.InputError, match=r"W1: \(2.25, 1.5\) lies outside.*hole"):
        locate_cells(grid, np.array([[2.25, 1.5]]), ["W1"])


def test_the_notch_of_a_cell_that_is_not_convex_is_outside():
    points = np.array([[0.0, 0], [4, 0], [0, 4], [1, 1]])
    grid = Grid(mesh_from_arrays(MPI.COMM_WORLD, points, np.array([[0, 1, 2, 3]])))
    assert find_cells(grid, np.array([[1.5, 1.5], [2, 0.2], [0.2, 2]])).tolist() == [-1, 0, 0]


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_both_names_of_a_side_select_its_faces(dim):
    grid = Grid(box(*[2] * dim))
    for axis, pair in enumerate([("left", "right"), ("bottom", "top"), ("back", "front")][:dim]):
        for position, (word, end) in enumerate(zip(pair, ("min", "max"), strict=True)):
            faces = np.flatnonzero(np.isclose(grid.outer.midpoints[:, axis], position)).tolist()
            assert select_faces(grid, word, "here").tolist() == faces
            assert select_faces(grid, f"{'xyz'[axis]}-{end}", "here").tolist() == faces


def test_a_side_needs_its_axis():
    with pytest.raises(fp.InputError, match=r"no 'z-max'.*Valid: .*y-max\.$"):
        select_faces(Grid(box(2, 2)), "z-max", "here")


def test_names_that_mislead_in_three_dimensions_are_warned_of():
    grid = Grid(box(2, 2, 2))
    assert "largest y. Write 'y-max' if you mean that, or 'z-max'" in side_warning(grid, "top")
    assert "smallest y. Write 'y-min'" in side_warning(grid, "bottom")
    assert "largest z. Write 'z-max'" in side_warning(grid, "front")
    assert "smallest z. Write 'z-min'" in side_warning(grid, "back")
    for where in ("left", "z-max", 3, None, np.zeros((2, 3)), lambda x: x[0] > 0):
        assert side_warning(grid, where) is None
    assert side_warning(Grid(box(2, 2)), "top") is None


@pytest.mark.parametrize("name", ["top", "z-max"])
def test_a_group_of_the_mesh_comes_before_a_side(name):
    grid = Grid(box(2, 2, 2))
    grid.face_groups[name] = np.array([0])
    assert select_faces(grid, name, "here").tolist() == [0]
    assert side_warning(grid, name) is None
