"""The multilevel ensemble, against a large plain one and against the finest grid's own solves."""

import sys

import numpy as np
import pytest
from helpers import KNOWN, box, launch, site

import fem_pickle as fp
from fem_pickle.api.case import set_up
from fem_pickle.grid.meshing import mesh_from_arrays
from fem_pickle.inversion.estimators.pickle.ensemble import Ensemble, of_snapshots
from fem_pickle.inversion.estimators.pickle.multilevel import multilevel_moments
from fem_pickle.inversion.estimators.pickle.preparation import expand_field
from fem_pickle.inversion.estimators.pickle.settings import sizes_for
from fem_pickle.inversion.prior.selection import resolve_prior

METHOD = fp.Pickle(n_xi=25, n_eta=25, ensemble=1000, covariance="multilevel", refine=False)
SIDES = [fp.Dirichlet("left", 1.0), fp.Dirichlet("right", 0.0)]


def triangles():
    from scipy.spatial import Delaunay

    points = np.indices((25, 25)).reshape(2, -1).T / 24
    inside = (np.abs(points - 0.5) < 0.49).all(axis=1)
    points[inside] += 0.012 * np.random.default_rng(0).uniform(-1, 1, (inside.sum(), 2))
    return mesh_from_arrays(box(2, 2).comm, points, Delaunay(points).simplices.astype(np.int64))


def problem_on(mesh):
    sources = [fp.Recharge(0.5), fp.Well([0.7, 0.3], -0.2)]
    return fp.Diffusion(mesh, SIDES, sources, scheme="two-point")


@pytest.mark.parametrize("mesh", [lambda: box(40, 40), triangles], ids=["box", "triangles"])
def test_its_moments_are_those_of_a_large_plain_ensemble(mesh):
    made = site(problem_on(mesh()))
    with set_up(fp.Case(made.problem, made.data, METHOD, KNOWN, 0, None, [])) as (
        posed,
        context,
        _,
    ):
        prior = resolve_prior(posed, context, use_u=False)
        field = expand_field(posed, context, prior, sizes_for(posed, METHOD))
        ensemble = Ensemble(posed, context, prior, field, np.array([0]))
        found, levels = multilevel_moments(ensemble, 1000, 60, np.ones((1, 1)))
        plain = of_snapshots(lambda each: each, ensemble.snapshots(6000))
    assert len(levels) > 1
    assert levels[0]["members"] < 200 < levels[-1]["members"]
    ours, theirs = (each.factor[:, 0].T @ each.factor[:, 0] for each in (found, plain))
    assert np.linalg.norm(ours - theirs) < 0.08 * np.linalg.norm(theirs)
    assert np.linalg.norm(found.mean - plain.mean) < 0.05 * np.sqrt(np.trace(theirs))


def test_a_model_without_levels_is_refused():
    made = site(fp.Diffusion(box(8, 8), SIDES, scheme="elements"))
    with pytest.raises(fp.InputError, match="two-point"):
        made.invert(METHOD)


def estimate(method=METHOD):
    made = site(problem_on(box(32, 32)))
    return made.problem.values(made.invert(method).log_k)


def test_two_ranks_agree_with_one_and_with_the_plain_ensemble(tmp_path):
    launch(__file__, tmp_path / "found.npy", ranks=2)
    alone, plain = estimate(), estimate(METHOD.model_copy(update={"covariance": "ensemble"}))
    np.testing.assert_allclose(np.load(tmp_path / "found.npy"), alone, atol=1e-5)
    assert np.std(alone - plain) < 0.1 * np.std(plain)


if __name__ == "__main__":
    found = estimate()
    if box(2, 2).comm.rank == 0:
        np.save(sys.argv[1], found)
