"""Each kind of equation through the default method, with a fitted prior, on one rank and on two."""

import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from helpers import launch, read_cells
from unknowns import POINTS, WALL, cavity, cooling, darcy, flux, loaded, wall

import fem_pickle as fp


def wavy(x):
    return 0.6 * np.sin(4 * x[0]) * np.cos(3 * x[1])


def read(std, count=30, **more):
    return fp.Samples(POINTS[:count], None, std, **more)


def load_cases():
    experiments = {"heated": [read(2e-3), read(0.02, 5, of=flux)], "decaying": read(2e-3)}
    data = fp.Observations(experiments=experiments, flows=[fp.Flow("lost", 0, 0.01, "raised")])
    return loaded()[0], {"log_k": wavy}, data, {"of": flux, "component": 1, "experiment": "raised"}


def in_time():
    data = fp.Observations(experiments={"heated": read(2e-3, times=np.tile([0.02, 0.05, 0.1], 10))})
    return cooling(), {"start": wavy, "log_c": [0.3, -0.2]}, data, {"time": 0.07}


KINDS = {
    "fields": lambda: (
        wall(),
        WALL,
        fp.Observations(
            u=read(2e-3), fields={"source": fp.Samples([[0.5, 0.2], [0.5, 0.8]], None)}
        ),
        {},
    ),
    "darcy": lambda: (darcy()[0], {"log_k": wavy}, fp.Observations(u=read(5e-3)), {"component": 2}),
    "stokes": lambda: (cavity()[0], {"log_mu": wavy}, fp.Observations(u=read(2e-3)), {}),
    "load cases": load_cases,
    "time": in_time,
}


def inverted(kind, folder):
    """The estimate, with checkpoints in a folder; its case; and the truth of its prediction."""
    problem, truth, data, asked = KINDS[kind]()
    data, wanted = problem.simulate(truth, data, seed=1), fp.Prediction("y", u=[0.6, 0.3], **asked)
    if data.u:  # the last digits of a boundary's values depend on the ranks
        data.u.values[:] = data.u.values.round(6)
    there = fp.Samples([wanted.u], None, times=wanted.time, of=wanted.of)
    there = problem.simulate(truth, fp.Observations(experiments={wanted.experiment: there}))
    options = {"realisations": 2, "members": 0, "predictions": [wanted], "checkpoint_after": 0}
    case = fp.Case(
        problem, data, fp.Pickle(), fp.Prior(), 0, problem.field_values(truth), [], **options
    )
    value = np.ravel(there.experiments[wanted.experiment].values)[wanted.component]
    return case.run(checkpoint=folder), case, value


def numbers(estimate):
    problem = estimate.problem
    fields = map(problem.field_values, (estimate.fields, estimate.fields_std))
    state = problem.values(estimate.state(["", *problem.experiments][-1] or None))
    return np.r_[*fields, state.ravel(), estimate.predictions["y"].value]


@pytest.fixture(scope="module")
def on_two_ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two")
    launch(__file__, folder, ranks=2)
    return folder


@pytest.mark.parametrize("kind", KINDS)
def test_the_default_finds_the_truth_on_any_ranks_and_resumes(kind, tmp_path, on_two_ranks):
    estimate, case, value = inverted(kind, tmp_path)
    problem, found = estimate.problem, estimate.predictions["y"]
    first = problem.field_names[0]
    errors = estimate.summary["errors"][first]
    assert estimate.converged
    assert errors["rmse"] < 0.7 * wavy(problem.field_points[first].T).std()
    assert errors["coverage_95"] > 0.8
    assert abs(found.value - value) < 3.5 * found.std < 3.5 * found.prior_std
    assert np.isfinite(estimate.realisations(2)).all()
    assert estimate.suggest(1, candidates=POINTS[:3] / 2 + 0.4).reductions[0] > 0

    np.testing.assert_allclose(np.load(on_two_ranks / f"{kind}.npy"), numbers(estimate), atol=2e-3)
    resumed = case.run(checkpoint=on_two_ranks / kind, resume=True)
    assert "refinement" in resumed.summary["resumed"]
    estimate.save(tmp_path, report=False)
    last = problem.values(estimate.u)
    saved = read_cells(tmp_path)["u_2" if problem.components else "u"]
    np.testing.assert_allclose(saved, last[:, 2] if problem.components else last, atol=1e-9)


def test_a_checkpoint_is_tied_to_what_was_read(tmp_path):
    case = inverted("load cases", tmp_path)[1]
    heads, fluxes = case.data.experiments["heated"]
    other = {
        **case.data.experiments,
        "heated": [heads, replace(fluxes, of=lambda *a: 2 * flux(*a))],
    }
    with pytest.raises(fp.InputError, match="changed: the samples of u"):
        replace(case, data=replace(case.data, experiments=other)).run(
            checkpoint=tmp_path, resume=True
        )


if __name__ == "__main__":
    for name in KINDS:
        results = numbers(inverted(name, Path(sys.argv[1], name))[0])
        if MPI.COMM_WORLD.rank == 0:
            np.save(Path(sys.argv[1], f"{name}.npy"), results)
