"""Uncertain numbers and predictions, against problems that state the same thing plainly."""

import sys

from mpi4py import MPI

import numpy as np
import pytest
from flows import CENTRAL, PREDICTIONS, PUMP, UNCERTAIN, model_of, problem_of
from helpers import KNOWN, LEFT_TO_RIGHT, box, launch, read_cells

import fem_pickle as fp
from fem_pickle.models.binding.observations import bind
from fem_pickle.models.binding.predictions import predictor

LOG_K, SCORES = np.sin(np.arange(56)), np.cos(np.arange(10))


def plainly(numbers):
    values = {}
    for number, score in zip(numbers, SCORES, strict=True):
        central, value = CENTRAL[number.name], number.at(score)
        meant = {"value": value, "offset": central + value, "factor": central * value}
        values[number.name] = meant[number.meaning]
    return values


@pytest.mark.parametrize("are_certain", [False, True])
def test_scores_act_as_the_values_that_they_stand_for(are_certain):
    model = (
        model_of(problem_of(CENTRAL)).all_uncertain()
        if are_certain
        else model_of(problem_of(UNCERTAIN))
    )
    assert [number.name for number in model.parameters.scalars] == list(CENTRAL)
    plain, values = model_of(problem_of(plainly(model.parameters.scalars))), np.r_[LOG_K, SCORES]
    found, expected = model.simulate(values), plain.simulate(LOG_K)
    np.testing.assert_allclose(found.predicted, expected.predicted, atol=1e-11)
    np.testing.assert_allclose(
        model.change_across_cell(values), plain.change_across_cell(LOG_K), atol=1e-11
    )
    members = values * np.linspace(0, 1, 11)[:, None]
    np.testing.assert_allclose(
        model.ensemble(members, np.array([1]))[:, 0],
        [model.simulate(each).states[1] for each in members],
        atol=1e-11,
    )


def test_freeing_keeps_the_uncertain_numbers_first_and_the_thirty_that_matter_most():
    wells = [fp.Well([0.5, 0.5], rate) for rate in np.linspace(0, 1, 41)]
    problem = fp.Diffusion(
        box(5, 5), [fp.Dirichlet("left", 4.0), fp.Dirichlet("right", fp.Uncertain(0, std=1))], wells
    )
    model = bind(problem, fp.Observations(u=fp.Samples([[0.3, 0.3]], [6.0]))).model
    numbers = model.all_uncertain().parameters.scalars
    assert [each.name for each in numbers] == [
        "boundary.1.dirichlet",
        "boundary.0.dirichlet",
        *(f"source.{n}.rate" for n in range(12, 41)),
    ]
    assert (numbers[1].std, numbers[-1].std) == (3, 1)
    assert model_of(problem_of(UNCERTAIN)).all_uncertain() is None


def test_a_conductance_stays_positive_and_an_uncertain_fixed_level_is_read():
    sources = [
        fp.Leakage([0.1], 0, fp.Uncertain(1.0, std=3)),
        fp.Fixed([0.9], fp.Uncertain(2.0, std=1)),
    ]
    data = fp.Observations(u=fp.Samples([0.95], [2.5]))
    model = bind(fp.Diffusion(box(4), [], sources), data).model
    assert model.parameters.scalars[0].at(-6) > 0
    assert model.simulate(np.r_[np.zeros(4), -6, 0.5]).predicted == pytest.approx([2.5])


def test_the_fingerprint_takes_in_uncertainty_and_radii_but_not_names():
    wells = [
        fp.Well(PUMP, 1.0),
        fp.Well(PUMP, 1.0, 0.1),
        fp.Well(PUMP, 1.0, 0.2),
        fp.Well(PUMP, fp.Uncertain(1.0, std=2)),
        fp.Well(PUMP, fp.Uncertain(1.0, factor=2)),
        fp.Well(PUMP, 1.0, name="first"),
    ]
    found = [fp.Diffusion(box(3, 3), LEFT_TO_RIGHT, [each]).site.fingerprint() for each in wells]
    assert len({each["the boundaries or sources"] for each in found}) == 5
    assert found[0]["the boundaries or sources"] == found[-1]["the boundaries or sources"]


def test_predictions_are_the_readings_of_problems_with_their_scenarios():
    model = model_of(problem := problem_of(UNCERTAIN))
    values, predicting = plainly(model.parameters.scalars), predictor(problem, model, PREDICTIONS)

    def read(each, added):
        if each.flow == "new" and not added:
            return 0, 0
        samples = each.u and fp.Samples([each.u], [0])
        data = fp.Observations(
            u=None if each.experiment else samples,
            experiments={"pump": samples} if each.experiment else {},
            flows=[fp.Flow(each.flow, 0, 1, each.experiment)] if each.flow else [],
        )
        plain = bind(problem_of(values, added=added), data).model
        return plain.simulate(LOG_K).predicted[0], plain.differences(LOG_K)[0]

    found = predicting.simulate(np.r_[LOG_K, SCORES]).predicted
    variations = predicting.change_across_cell(np.r_[LOG_K, SCORES])
    for each, value, variation in zip(PREDICTIONS, found, variations, strict=True):
        after, before = read(each, each.sources), read(each, ()) if each.change else (0, 0)
        assert value == pytest.approx(after[0] - before[0], abs=1e-10)
        assert variation == pytest.approx(np.linalg.norm(after[1] - before[1]) / np.sqrt(2))


def test_candidate_flows_are_those_of_conditions_that_hold_a_level():
    model = model_of(problem := problem_of(CENTRAL))
    flows = problem.measurable_flows(model)
    candidates = predictor(problem, model, flows)
    assert [each.name for each in flows] == ["boundary.0", "boundary.1", "river", "lake"]
    expected = model.simulate(LOG_K).predicted[[-8, -7, -5, -4]]
    np.testing.assert_allclose(candidates.simulate(LOG_K).predicted, expected)


def test_entries_and_fields_reach_the_results(tmp_path):
    wells, rates = [[0.3, 0.3], [0.7, 0.6]], np.array([-1.0, -0.25])
    u = fp.Groundwater(box(8, 8), LEFT_TO_RIGHT, [fp.Well(wells, rates)]).solve_states(np.zeros(64))
    sources = [
        fp.Well(wells, fp.Uncertain(-0.5, factor=3, each="entry")),
        fp.Recharge(fp.Uncertain(0.0, std=0.01, each="cell")),
    ]
    problem = fp.Groundwater(box(8, 8), LEFT_TO_RIGHT, sources)
    data = fp.Observations(u=fp.Samples(problem.centroids, u[0], 1e-3), errors="given")
    estimate = fp.invert(problem, data, fp.CkleMap(), KNOWN.model_copy(update={"std": 0.01}))
    found = [estimate.parameters[f"source.0.rate.entry.{n}"].value for n in (1, 2)]
    assert found == pytest.approx(rates / -0.5, rel=0.03)
    estimate.save(tmp_path)
    assert np.abs(read_cells(tmp_path)["source1rate"]).max() < 0.01


def everything(comm, **solver):
    """All that the interface gives, whole."""
    model, found = model_of(problem := problem_of(UNCERTAIN, comm, **solver)), []
    values, every = np.r_[LOG_K, SCORES], np.arange(2)
    for each in (model, predictor(problem, model, PREDICTIONS)):
        point = each.linearise(values)
        rows, partition = np.arange(len(point.predicted)), each.parameters.partition
        found += [point.predicted, point.jvp(values), point.vjp(np.cos(rows))]
        found += [partition.gather(point.jacobian(some)) for some in (rows, rows[:2])]
        found += [each.change_across_cell(values), each.alone().linearise(values).jacobian(rows)]
    residual, states = model.residual(every), np.cos(np.arange(112)).reshape(2, 56)
    there = states[:, residual.state_entries], values[residual.parameter_entries]
    slopes = [a @ there[1] + b @ there[0][0] for a, b in residual.jacobians(*there)]
    found += map(model.states.partition.gather, (residual.value(*there), np.array(slopes)))
    found.append(model.ensemble(np.array([values * comm.rank, values]), every)[1])
    return np.concatenate([each.ravel() for each in found])


@pytest.mark.parametrize("ranks", [2, 3])
def test_several_ranks_agree_with_one(ranks, tmp_path):
    launch(__file__, tmp_path / "found.npy", ranks=ranks)
    alone = everything(MPI.COMM_SELF)
    np.testing.assert_allclose(np.load(tmp_path / "found.npy"), [alone, alone], atol=1e-9)


if __name__ == "__main__":
    world = MPI.COMM_WORLD
    found = [everything(world), everything(world, kind="direct", ranks_per_solve=world.size)]
    if world.rank == 0:
        np.save(sys.argv[1], found)
