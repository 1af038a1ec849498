"""Hanging nodes and overlaps are refused, and valid meshes pass in silence."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
from helpers import DATA, LEFT_TO_RIGHT, box, skew
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_pickle as fp
from fem_pickle.base.errors import InputError
from fem_pickle.grid.conformity import check_conformity
from fem_pickle.grid.geometry import Grid
from fem_pickle.grid.meshing import box_arrays, mesh_from_arrays
from fem_pickle.io.meshes.reader import read_mesh

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)
DIMS, SEEDS = st.sampled_from([2, 3]), st.integers(0, 10**6)


def block(lower, upper, counts, simplices=False):
    points, cells = box_arrays(lower, upper, counts)
    if simplices:
        steps = itertools.permutations(2 ** np.arange(len(counts)))
        cells = np.vstack([cells[:, np.cumsum([0, *each])] for each in steps])
    return points, cells


def together(first, second, merge=True):
    points = np.vstack([first[0], second[0]])
    cells = np.vstack([first[1], second[1] + len(first[0])])
    if not merge:
        return points, cells
    points, merged = np.unique(points.round(12), axis=0, return_inverse=True)
    return points, merged.ravel()[cells]


def anywhere(points, random):
    """Stretched, turned and moved to map coordinates, which are rounded to the millimetre."""
    dim = points.shape[1]
    turn = np.linalg.qr(random.standard_normal((dim, dim)))[0] if random.random() < 0.7 else None
    points = points * 10 ** random.uniform(2, 3.5, dim)
    return ((points if turn is None else points @ turn) + [5e5, 5.4e6, 100][:dim]).round(3)


def check(points, cells):
    used, cells = np.unique(cells, return_inverse=True)
    return check_conformity(Grid(mesh_from_arrays(MPI.COMM_WORLD, points[used], cells)))


@quick
@given(DIMS, st.booleans(), SEEDS)
def test_any_part_of_a_valid_mesh_is_valid(dim, simplices, seed):
    random = np.random.default_rng(seed)
    points, cells = block([0] * dim, [1] * dim, [8 - dim] * dim, simplices)
    points += random.uniform(-0.02, 0.02, points.shape)
    assert check(anywhere(points, random), cells[random.random(len(cells)) < 0.7]) == []


@quick
@given(DIMS, st.booleans(), st.sampled_from([(1, 2), (2, 4), (2, 3), (1, 3), (3, 4)]), SEEDS)
def test_hanging_nodes_are_refused(dim, simplices, counts, seed):
    points, cells = together(
        block([0] * dim, [1] * dim, [counts[0]] * dim, simplices),
        block([1, 0, 0][:dim], [2, 1, 1][:dim], [counts[1]] * dim, simplices),
    )
    with pytest.raises(InputError, match="hanging nodes"):
        check(anywhere(points, np.random.default_rng(seed)), cells)


@quick
@given(DIMS, st.booleans(), SEEDS)
def test_overlaps_are_refused(dim, simplices, seed):
    random = np.random.default_rng(seed)
    lower = random.uniform(0, 0.9, dim)
    points, cells = together(
        block([0] * dim, [1] * dim, [3] * dim, simplices),
        block(lower, lower + random.uniform(0.1, 1, dim), random.integers(1, 4, dim), simplices),
    )
    with pytest.raises(InputError, match="overlap"):
        check(anywhere(points, random), cells)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("count", [2, 3])
def test_a_second_mesh_of_the_same_box_is_an_overlap(dim, count):
    meshes = (block([0] * dim, [1] * dim, [n] * dim) for n in (2, count))
    with pytest.raises(InputError, match="overlap"):
        check(*together(*meshes, merge=False))


@pytest.mark.parametrize("width", [0, 1e-6, 1e-3, 1e-2])
def test_a_slit_is_valid(width):
    points, cells = block([0, 0], [4, 4], [4, 4])
    cells[[2, 6]] = np.select([cells[[2, 6]] == 2, cells[[2, 6]] == 7], [25, 26], cells[[2, 6]])
    assert check(np.vstack([points, points[[2, 7]] + [width, 0]]), cells) == []


def test_parts_that_touch_without_sharing_nodes_are_named():
    halves = block([0, 0], [1, 1], [2, 2]), block([1, 0], [2, 1], [2, 2])
    assert "not joined" in check(*together(*halves, merge=False))[0]


def test_cells_that_are_not_convex_are_valid():
    points, cells = block([0, 0], [2, 2], [2, 2])
    points[4] = 0.3, 0.3
    for kept in ([0, 1, 2], [1, 2, 3], [0, 3]):
        assert check(points, cells[kept]) == []


@pytest.mark.parametrize("name", ["square-1", "cube", "hexahedra"])
def test_gmsh_meshes_with_holes_are_valid(name):
    mesh = read_mesh(DATA / f"{name}.msh")
    assert check(mesh.points, mesh.cells[np.arange(len(mesh.cells)) % 5 > 0]) == []


def test_meshes_from_python_are_checked():
    parts = together(block([0, 0], [1, 1], [1, 1]), block([1, 0], [2, 1], [2, 2]))
    with pytest.raises(InputError, match=r"hanging nodes. Cell 1 near \(0.5, 0.5\)"):
        fp.Diffusion(mesh_from_arrays(MPI.COMM_WORLD, *parts), LEFT_TO_RIGHT)


def strayed(by):
    def warp(points):
        points[:, 0] += by * (points[:, 0] == 0) * (points[:, 1] > 0.5)
        return points

    return warp


@pytest.mark.parametrize(("counts", "taken"), [((4, 8), "4 of the 8"), ((2, 4, 2), "4 of the 8")])
@pytest.mark.parametrize("by", [1e-5, 0.02])
def test_a_side_taken_in_part_is_named(counts, taken, by):
    (note,) = fp.Diffusion(box(*counts, warp=strayed(by)), LEFT_TO_RIGHT).warnings()[:1]
    assert f"'left' takes only {taken} faces" in note


def test_faces_listed_by_their_midpoints_complete_a_side():
    rest = fp.Dirichlet([[0.01, 0.625], [0.02, 0.875]], 1.0)
    assert fp.Diffusion(box(4, 4, warp=strayed(0.02)), [*LEFT_TO_RIGHT, rest]).notes == []


def test_steps_and_holes_are_no_part_of_a_side():
    points, cells = box_arrays([0, 0], [1, 1], [6, 6])
    mesh = mesh_from_arrays(MPI.COMM_WORLD, skew(points), np.delete(cells, [6, 13, 21], axis=0))
    assert fp.Diffusion(mesh, LEFT_TO_RIGHT).notes == []
