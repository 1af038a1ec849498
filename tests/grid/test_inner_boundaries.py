"""Conditions on lines and surfaces within the mesh."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from helpers import KNOWN, LEFT_TO_RIGHT, box, cli, launch, read_summary, site, write_table

import fem_pickle as fp
from fem_pickle.base.errors import InputError
from fem_pickle.grid.meshing import box_arrays


def with_line(mesh, boundaries=(), sources=()):
    """The line x = 0.5 has the tag 7."""
    dim = mesh.topology.dim - 1
    faces = dolfinx.mesh.locate_entities(mesh, dim, lambda x: np.isclose(x[0], 0.5))
    tags = dolfinx.mesh.meshtags(mesh, dim, faces, 7)
    return fp.Diffusion(mesh, [*LEFT_TO_RIGHT, *boundaries], sources, facet_tags=tags)


def solved(problem):
    log_k = np.zeros(problem.grid.n_cells)
    u = problem.solve_states(log_k)
    return u[0], problem.budget(u, log_k)


def tent(problem, middle):
    return np.interp(problem.grid.centres[:, 0], [0, 0.5, 1], [1, middle, 0])


@pytest.mark.parametrize("counts", [(4,), (4, 3), (4, 2, 2)])
@pytest.mark.parametrize("stated", [([fp.Dirichlet(7, 0.75)], []), ([], [fp.Fixed(7, 0.75)])])
def test_a_line_of_fixed_head_is_exact(counts, stated):
    problem = with_line(box(*counts), *stated)
    u, budget = solved(problem)
    np.testing.assert_allclose(u, tent(problem, 0.75))
    assert (budget["inflow"], budget["outflow"]) == pytest.approx((1.5, 1.5))
    assert (problem.patch_test(), problem.notes) == (0, [])


def test_a_line_of_fixed_head_among_triangles():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    problem = with_line(mesh, [fp.Dirichlet(7, 2.0)])
    np.testing.assert_allclose(solved(problem)[0], tent(problem, 2), atol=2e-3)


def test_an_inflow_along_a_line_is_exact():
    problem = with_line(box(4, 3, warp=lambda x: x ** np.where(x > 0.5, 2, 1)), [fp.Flux(7, 2.0)])
    np.testing.assert_allclose(solved(problem)[0], tent(problem, 1))


@pytest.mark.parametrize("stated", [([fp.Robin(7, 2, 4)], []), ([], [fp.Leakage(7, 2, 2)])])
def test_a_river_leaks_by_its_conductance(stated):
    u, budget = solved(problem := with_line(box(32, 2), *stated))
    np.testing.assert_allclose(u, tent(problem, 1.25), atol=0.01)
    assert budget["in"]["robin"] == pytest.approx(3)


def test_a_well_on_faces_is_told_what_works():
    with pytest.raises(InputError, match=r"names faces\. State this as a boundary"):
        with_line(box(4, 4), sources=[fp.Recharge(1.0, 7)])


@pytest.mark.parametrize("method", [fp.CkleMap(), fp.Map()])
def test_inversion_across_a_line_of_fixed_head(method):
    made = site(with_line(box(8, 8), [fp.Dirichlet(7, 0.8)]), noise=1e-3)
    estimate = made.invert(method, KNOWN)
    assert estimate.summary["errors"]["log_k"]["rmse"] < 0.5 * made.log_k.std()


def test_a_line_of_a_mesh_file_on_one_rank_and_two(tmp_path):
    points, cells = box_arrays([0, 0], [4, 2], [4, 2])
    blocks = [("line", [[2, 7], [7, 12]]), ("quad", cells[:, [0, 1, 3, 2]])]
    meshio.Mesh(points, blocks, cell_data={"tags": [[5, 5], [1] * 8]}).write(tmp_path / "m.xdmf")
    levels = {'"left"': 4, 5: 3, '"right"': 0}
    keys = [f"[[boundary]]\nwhere = {where}\ndirichlet = {u}\n" for where, u in levels.items()]
    (tmp_path / "case.toml").write_text('[mesh]\nfile = "m.xdmf"\n' + "".join(keys))
    write_table(tmp_path / "k.csv", "x,y,log_k", points[cells].mean(axis=1), np.zeros(8))
    words = ["forward", tmp_path / "case.toml", "--field", tmp_path / "k.csv", "--no-report"]
    cli(*words, "--out", tmp_path / "1")
    launch("-m", "fem_pickle", *words, "--out", tmp_path / "2", ranks=2)
    for ranks in "12":
        assert read_summary(tmp_path / ranks)["budget"]["inflow"] == pytest.approx(3)
