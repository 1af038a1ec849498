"""An equation that lacks a source: its size, its term in the weak form, and what is said of it."""

import re
from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from equations import ends, measured, plate

import fem_pickle as fp
from fem_pickle.models.observations.operator import ObservationOperator


def heated(sign=1.0, degree=2):
    """Nonlinear diffusion from 1 on the left to 0 on the right, and its source in each cell."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    space, factor = fem.functionspace(mesh, ("Lagrange", degree)), fem.Constant(mesh, sign)
    source, level = fem.Function(fem.functionspace(mesh, ("DG", 0))), fem.Function(space)
    level.interpolate(lambda x: 1 - x[0])

    def residual(u, log_k, v):
        flux = ufl.exp(log_k) * (1 + u) * ufl.grad(u)
        return factor * (ufl.inner(flux, ufl.grad(v)) - source * v) * ufl.dx

    condition = fem.dirichletbc(level, fem.locate_dofs_geometrical(space, ends))
    return fp.Equation(residual, space, [condition]), source


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_the_residual_is_a_source_in_the_weak_form_and_is_sized_by_the_flux(sign):
    problem, source = heated(sign)
    rates = problem.values(lambda x: np.sin(5 * x[0]) + x[1])
    found = problem.with_unexplained(rates / 128).solve(0.0).x.array
    source.interpolate(lambda x: np.sin(5 * x[0]) + x[1])
    np.testing.assert_allclose(found, problem.solve(0.0).x.array, atol=1e-10)
    # With a uniform source s, 1.5 - s / 2 enters on the left and 1.5 + s / 2 leaves on the right.
    for rate, throughput in ((0.0, 1.5), (1.0, 2.0), (-5.0, 5.0)):
        source.x.array[:] = rate
        model = problem.model(ObservationOperator.empty(2))
        assert model.throughput(np.zeros(128)) == pytest.approx(throughput, rel=1e-3)
    assert model.closed_sides().sum() == pytest.approx(2)


def test_a_missing_sink_is_named_if_that_is_asked_for(tmp_path):
    (problem, _), place = heated(), np.array([0.58, 0.42])
    sink = -0.6 * (np.arange(128) == np.linalg.norm(problem.centroids - place, axis=1).argmin())
    data = measured(problem.with_unexplained(sink), places=50, std=0.2)[1]
    options = fp.CkleMap(), fp.Prior(kernel="matern52", length=0.25, std=0.2, mean=0.0)
    assert fp.invert(problem, data, *options).unexplained is None
    estimate = fp.invert(problem, replace(data, model_error="auto"), *options)
    [finding] = estimate.summary["model_error"]["findings"]
    rate, *found = map(float, re.findall(r"\d\.\d+", finding))
    assert "a sink" in finding and rate == pytest.approx(0.6, rel=0.3)
    assert np.linalg.norm(found - place) < 0.1
    solved = problem.with_unexplained(estimate.unexplained).solve(estimate.log_k)
    np.testing.assert_allclose(solved.x.array, estimate.u.x.array, atol=1e-9)
    estimate.save(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert 'alt="Unexplained source' in page
    words = r"\b(heads?|wells?|water|inflows?|recharge|aquifers?)\b"
    assert not re.search(words, re.sub(r"<[^>]*>", " ", page))


def test_a_vector_state_takes_no_source():
    problem = plate()
    assert problem.model(ObservationOperator.empty(2)).throughput(np.zeros(36)) == 0
    with pytest.raises(fp.InputError, match="vector u"):
        problem.with_unexplained(1.0)
