"""Every feature runs on every engine and scheme, and the same physics gives the same answer."""

from functools import cache
from pathlib import Path

import dolfinx
import numpy as np
import pytest
from helpers import box

import fem_pickle as fp
from fem_pickle.base.errors import SolveError
from fem_pickle.models.binding.observations import bind
from fem_pickle.models.binding.predictions import predictor
from fem_pickle.models.groundwater.forward.steady import SteadyFlow
from fem_pickle.models.groundwater.forward.stepped import SteppedFlow
from fem_pickle.models.groundwater.forward.transient import TransientFlow
from fem_pickle.numerics.petsc import with_defaults

U, SIDE, EARLY, LATE = fp.Uncertain, 12, 0.03, 0.3
HERE, THERE, WELL = [0.54, 0.29], [0.71, 0.79], [0.35, 0.6]
ENGINES = {"steady": SteadyFlow, "linear in time": TransientFlow, "stepped": SteppedFlow}
SCHEMES = "two-point", "elements"


def strip(x):
    return (x[0] > 0.5) & (x[0] < 0.75)


FEATURES = {
    "flux": {"boundaries": [fp.Flux("top", 0.7)]},
    "robin": {"boundaries": [fp.Robin("top", 2.0, 1.5)]},
    "inner line": {"boundaries": [fp.Dirichlet(7, 1.5)]},
    "recharge": {"sources": [fp.Recharge(2.0, strip)]},
    "leakage": {"sources": [fp.Leakage([HERE, THERE], 3.0, 0.3)]},
    "river bottom": {"sources": [fp.Leakage([HERE, THERE], 3.0, 0.5, bottom=2.0)], "steps": True},
    "drain": {"sources": [fp.Drain([HERE, THERE], [-2.0, 5.0], 0.3)], "steps": True},
    "aquitard": {"sources": [fp.Aquitard(2.0, 0.5)]},
    "fixed cells": {"sources": [fp.Fixed(lambda x: x[0] > 0.75, 2.0)], "between schemes": 0.15},
    "well at its point": {"sources": [fp.Well([WELL], -1.0, 0.002)]},
    "skin": {"sources": [fp.Well([WELL], -1.0, 0.002, skin=2.0)]},
    "casing": {"sources": [fp.Well([WELL], -1.0, 0.002, casing=0.05)]},
    "series": {"sources": [fp.Recharge(fp.Series([0, 0.01], [0.0, 2.0]))], "in time": True},
    "experiment": {"experiments": [fp.Experiment("test", [fp.Well([WELL], -1.0, 0.002)])]},
    "anisotropy": {"sources": [fp.Flux("top", 0.7)], "aquifer": {"anisotropy": [1, 0.3]}},
    "angle": {"sources": [fp.Recharge(2.0)], "aquifer": {"anisotropy": [1, 0.3], "angle": 30}},
    "water table": {"aquifer": {"bottom": -0.5, "top": None}, "steps": True},
    "uncertain scalar": {"sources": [fp.Recharge(U(2.0, factor=2))]},
    "uncertain entries": {"sources": [fp.Well([HERE, THERE], U(-0.3, std=0.2, each="entry"))]},
    "uncertain field": {"sources": [fp.Aquitard(2.0, U(0.5, factor=2, each="cell", length=0.6))]},
    "uncertain levels": {"boundaries": [fp.Dirichlet("top", U(1.0, std=0.2, each="cell"))]},
    "uncertain ratio": {
        "sources": [fp.Flux("top", 0.7)],
        "aquifer": {"anisotropy": [1, U(0.3, factor=2)]},
    },
    "scenario of wells": {"scenario": [fp.Well([WELL], -1.0, 0.002)]},
    "scenario of leakage": {"scenario": [fp.Leakage([HERE], 3.0, 0.3)]},
    "scenario of a drain": {"scenario": [fp.Drain([HERE], -2.0, 0.3)]},
    "scenario of a pit": {"scenario": [fp.Fixed(strip, -1.0)], "between schemes": 0.15},
    "direct solver": {"sources": [fp.Recharge(2.0)], "solver": "direct"},
    "multigrid solver": {"sources": [fp.Recharge(2.0)], "solver": "multigrid"},
}
# docs/limits.md lists these, in the words that they are refused in.
REFUSED = {("angle", "two-point"): "square to the axes"}


def problem_of(feature, engine, scheme):
    """The stepped engine gets an aquifer of thickness 1, far below the heads."""
    given, is_steady = FEATURES[feature], engine == "steady"
    aquifer = {} if is_steady else {"storage": 0.1}
    aquifer |= {"bottom": -11.0, "top": -10.0, "specific_yield": 0.1} if engine == "stepped" else {}
    extra = [*given.get("boundaries", ()), *given.get("sources", ())]
    on_faces = [each for each in extra if isinstance(each, fp.Dirichlet | fp.Flux | fp.Robin)]
    mesh = box(SIDE, SIDE)
    line = dolfinx.mesh.locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0.5))
    return fp.Groundwater(
        mesh,
        [fp.Dirichlet("left", 1.0), fp.Robin("right", 0.0, 5.0, name="east"), *on_faces],
        [each for each in extra if each not in on_faces],
        given.get("experiments", ()),
        aquifer=fp.Aquifer(**aquifer | given.get("aquifer", {})),
        time=None if is_steady else fp.Time(outputs=[EARLY, LATE]),
        solver=fp.SolverSettings(kind=given.get("solver", "auto")),
        facet_tags=dolfinx.mesh.meshtags(mesh, 1, line, 7),
        scheme=scheme,
    )


@cache
def solved(feature, engine, scheme):
    """The predictions at each time, after checks of the engine, the budget and the derivatives."""
    problem, given = problem_of(feature, engine, scheme), FEATURES[feature]
    log_k = 0.4 * np.sin(3 * problem.centroids).sum(axis=1)
    model, values = problem.forward(log_k)
    assert isinstance(model, SteppedFlow if given.get("steps") else ENGINES[engine])
    values[len(log_k) :] = 0.5
    assert model.budget(values).summary(len(problem.experiments))["imbalance"] < 1e-6
    within = {
        "experiment": next(iter(problem.experiments), None),
        "sources": given.get("scenario", ()),
    }
    targets = {"u": WELL}, {"u": [0.2, 0.15]}, {"u": [0.9, 0.5]}, {"flow": "east"}
    asked = [
        fp.Prediction(f"{n} at {time}", time=time, **target, **within)
        for time in ([EARLY, LATE] if problem.time else [None])
        for n, target in enumerate(targets)
    ]
    predicting, change = predictor(problem, model, asked), np.cos(np.arange(len(values)))
    point = predicting.linearise(values)
    up, down = (predicting.simulate(values + h * change).predicted for h in (1e-4, -1e-4))
    np.testing.assert_allclose(point.jvp(change), (up - down) / 2e-4, atol=1e-5)
    rows = point.jacobian(np.arange(len(asked)))
    np.testing.assert_allclose(rows @ change, point.jvp(change), atol=1e-8)
    assert np.abs(rows[:, len(log_k) :]).max(initial=0) > 1e-3 or "uncertain" not in feature
    return point.predicted.reshape(-1, len(targets))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("feature", FEATURES)
def test_all_engines_and_schemes_agree(feature, scheme):
    given = FEATURES[feature]
    if words := REFUSED.get((feature, scheme)):
        assert words in (Path(__file__).parents[3] / "docs/limits.md").read_text()
        for engine in ENGINES:
            with pytest.raises(fp.InputError, match=words):
                problem_of(feature, engine, scheme)
        return
    stepped = solved(feature, "stepped", scheme)
    if feature != "water table":
        np.testing.assert_allclose(solved(feature, "linear in time", scheme), stepped, atol=3e-3)
    if not given.get("in time"):
        np.testing.assert_allclose(solved(feature, "steady", scheme)[0], stepped[1], atol=1e-3)
    if scheme == "elements" and (feature, "two-point") not in REFUSED:
        other = solved(feature, "stepped", "two-point")
        close = given.get("between schemes", 0.03)
        np.testing.assert_allclose(stepped, other, atol=close, rtol=close)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_solver_that_is_asked_for_is_used(engine):
    problem = problem_of("multigrid solver", engine, "two-point")
    times = None if engine == "steady" else [EARLY]
    model = bind(problem, fp.Observations(u=fp.Samples([HERE], [1.0], times=times))).model
    with with_defaults({"flow_ksp_max_it": 1}), pytest.raises(SolveError, match=r"gamg|Newton"):
        model.simulate(np.sin(np.arange(SIDE**2)))


@pytest.mark.parametrize("engine", ["steady", "stepped"])
def test_a_steady_drawdown_is_the_difference_of_two_states(engine):
    aquifer = fp.Aquifer(bottom=-3.0) if engine == "stepped" else None
    conditions = (
        [fp.Dirichlet("left", 1.0)],
        [fp.Recharge(1.0)],
        FEATURES["experiment"]["experiments"],
    )
    problem = fp.Groundwater(box(6, 6), *conditions, aquifer=aquifer)
    read, u = fp.Samples(problem.centroids[-1:], [1.0]), problem.solve_states(np.zeros(36))
    found = bind(problem, fp.Observations(u=read, drawdown={"test": read})).model.simulate(
        np.zeros(36)
    )
    np.testing.assert_allclose(found.predicted, [u[0, -1], u[0, -1] - u[1, -1]], atol=5e-4)
    np.testing.assert_allclose(found.states, u, atol=5e-4)


def test_the_default_output_is_at_the_last_reading_of_a_long_series():
    problem = fp.Groundwater(box(4, 4), [fp.Dirichlet("left", 1.0)], time=fp.Time(start=0.0))
    times = np.linspace(0.01, 1, 500)
    read = fp.Samples(np.tile(HERE, (500, 1)), 1 - np.exp(-times), times=times)
    assert bind(problem, fp.Observations(u=read)).model.states.output_times.tolist() == [1.0]
