"""Intervals from an ensemble and from the linearisation, their level, and their probabilities."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from finer import PREDICTIONS, RECHARGE, WATCH, fine_site, problem_of
from helpers import KNOWN, box, cli, read_cells, read_summary, site
from scipy import stats

import fem_pickle as fp
from fem_pickle.base.errors import SolveError
from fem_pickle.inversion.posterior import ensemble
from fem_pickle.inversion.posterior.predictions import estimate_numbers
from fem_pickle.inversion.posterior.quantiles import Coordinates, quantiles_of
from fem_pickle.inversion.posterior.randomised import Member, MemberSolver
from fem_pickle.models.spaces import ScalarParameter

ENDS = np.array([-1.96, 1.96])


@pytest.mark.parametrize("count", [5, 40, 200])
def test_sampling_noise_costs_no_coverage(count):
    drawn = np.random.default_rng(0).standard_normal((count, 4000))
    low, high = stats.norm.cdf(quantiles_of(drawn, ENDS))
    assert np.mean(high - low) == pytest.approx(0.95, abs=0.005)


def test_one_stray_member_does_not_set_an_end():
    drawn = np.r_[stats.norm.ppf(np.arange(1, 50) / 50), 1e6][:, None]
    assert quantiles_of(drawn, ENDS)[:, 0] == pytest.approx(ENDS, abs=0.3)


def test_coordinates_keep_only_the_bounds_that_the_model_keeps():
    values, largest = np.array([-2.0, 1.5, 2.0, 1.0, 1.0]), np.array([np.inf, 2, 2, np.inf, np.nan])
    found = Coordinates.of(values, np.array([[-1.0, 1.0, 2.0, -1.0, 2.0]]), largest)
    np.testing.assert_allclose(found.back(found.to(values)), values)
    low, high = found.back(found.to(values) + np.outer([-30, 30], found.std(values, values / 2)))
    assert low[0] < -2 < high[0] < 0 < low[1] < 1.5 < high[1] <= 2
    assert low[3] < 0 > low[4]


def test_a_number_off_the_mode_is_not_at_the_edge_of_its_interval():
    drawn, number = stats.norm.ppf(np.arange(1, 200) / 200)[:, None], ScalarParameter("n", 0, 1)
    [found] = estimate_numbers([number], np.array([5.0]), np.ones(1), 0.95, drawn, np.zeros(1))
    assert (found.low, found.high) == pytest.approx((-1.96, 6.96), abs=0.01)


def one_level(**options):
    """A strip of known k with one uncertain level, which one head halfway along it reads."""
    sides = [fp.Dirichlet("left", fp.Uncertain(10.0, std=2.0)), fp.Dirichlet("right", 0.0)]
    data = fp.Observations(u=fp.Samples([[0.5, 0.5]], [6.0], 1.0), errors="given")
    prior = fp.Prior(kernel="exponential", length=0.3, std=1e-3, mean=0.0)
    limits = [{"below": 5.0}, {"above": 5.0}, {"above": 5.5, "below": 6.0}, {"below": -50.0}, {}]
    asked = [fp.Prediction(str(n), u=[0.5, 0.5], **each) for n, each in enumerate(limits)]
    problem = fp.Diffusion(box(5, 1), sides)
    return fp.invert(problem, data, fp.CkleMap(), prior, predictions=asked, **options)


@pytest.mark.parametrize(("members", "noise"), [(0, 0.003), (600, 0.15)])
def test_a_linear_problem_gets_its_exact_interval_and_probabilities(members, noise):
    estimate, exact = one_level(members=members, level=0.8), stats.norm(5.5, 0.5**0.5)
    head, level = estimate.predictions["0"], estimate.parameters["boundary.0.dirichlet"]
    assert (head.low, head.high) == pytest.approx(exact.interval(0.8), abs=noise)
    assert (level.low / 2, level.high / 2) == pytest.approx(exact.interval(0.8), abs=noise)
    assert head.prior_std == pytest.approx(1, abs=noise)
    wanted = [exact.cdf(5), exact.sf(5), exact.cdf(6) - 0.5, 0, None]
    found = [each.probability for each in estimate.predictions.values()]
    assert found == pytest.approx(wanted, abs=noise / 3)
    assert estimate.summary["parameters"][0]["prior_high"] == pytest.approx(10 + 2 * 1.28155)
    assert estimate.summary["intervals"]["members"] == members


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"members": 2}, "members = 2: use"),
        ({"members": "many"}, "members = 'many': use"),
        ({"level": 95}, "level = 95: give a probability"),
        ({"predictions": [replace(PREDICTIONS[1], below=np.nan)]}, "must be finite"),
        ({"predictions": [replace(PREDICTIONS[1], below=1, above=2)]}, "both above 2 and below 1"),
    ],
)
def test_bad_settings_are_refused(options, words):
    with pytest.raises(fp.InputError, match=words):
        fp.invert(problem_of(), fine_site().data, **options)


def test_intervals_are_the_quantiles_of_the_members():
    case = fine_site().case(problem=problem_of(recharge=fp.Uncertain(RECHARGE, factor=2)))
    estimate = replace(case, predictions=PREDICTIONS, members=59, level=0.9, realisations=3).run()
    log_k, others = estimate.realisations(59), estimate.parameter_realisations(59)
    outflows, rates = [], others["source.0.rate"]
    for y, rate, inflows in zip(log_k, rates, others["unexplained"], strict=True):
        u = problem_of(recharge=rate).with_unexplained(inflows).solve_states(y)[0]
        outflows.append(2 * np.exp(y[13::14]) @ (50 - u[13::14]))
    found = estimate.predictions["outflow"], estimate.parameters["source.0.rate"]
    for each, drawn in zip(found, (outflows, rates), strict=True):
        assert [each.low, each.high] == pytest.approx(np.sort(drawn)[[2, -3]], rel=1e-6)
    assert found[0].prior_low < found[0].low < found[0].high < found[0].prior_high


def test_members_are_solved_only_where_they_are_wanted_and_cheap(monkeypatch):
    assert "realisations" not in site().invert(fp.CkleMap(), KNOWN).summary["pde_solves"]
    monkeypatch.setattr(ensemble, "_BUDGET", 45 * 3005)
    assert one_level().summary["intervals"]["members"] == 45
    monkeypatch.setattr(ensemble, "_BUDGET", 39 * 3005)
    summary = one_level().summary
    assert "linearised, as an ensemble of this model would" in summary["intervals"]["method"]
    assert "realisations" not in summary["pde_solves"]
    assert one_level(realisations=50).summary["intervals"]["members"] == 50


def test_members_that_fail_are_never_used_quietly(monkeypatch):
    wanted = one_level(members=0).predictions
    monkeypatch.setattr(MemberSolver, "solve", lambda _, prior, __: Member(prior.mean, 2.0))
    estimate = one_level()
    assert estimate.predictions == wanted
    assert any("linearised, and may be off. A member" in each for each in estimate.warnings)
    assert any("5 of 5 realisations fit" in each for each in one_level(members=5).warnings)


def test_a_member_that_cannot_be_simulated_gives_nan():
    def find(_, values):
        if values[-1] > 0:
            raise SolveError("It is dry.")
        return values[-2:]

    members = one_level(members=20)._inversion.ensemble()
    found, is_dry = members.map(members.problem.model, find), members.values[:, -1:] > 0
    assert 0 < is_dry.sum() < 20
    np.testing.assert_array_equal(found, np.where(is_dry, np.nan, members.values[:, -2:]))


CASE = f"""
method = "ckle-map"
mesh = {{ box = [[0, 0], [1, 1]], cells = [14, 14] }}
boundary = [{{ where = "left", dirichlet = 60 }}, {{ where = "right", dirichlet = 50 }}]
source = [{{ kind = "recharge", rate = {{ value = {RECHARGE}, factor = 2 }} }}]
observations = {{ u = {{ file = "u.csv" }}, log_k = {{ file = "log_k.csv", scale = "ln" }} }}
uncertainty = {{ members = 20, level = 0.8, realisations = 2 }}
prediction = [{{ name = "spring", u = {WATCH.tolist()}, below = 99 }}]
"""


def test_the_keys_reach_every_output_and_a_written_member_gives_its_heads(tmp_path):
    for name in ("u", "log_k"):
        table = np.c_[(each := getattr(fine_site().data, name)).points, each.values]
        np.savetxt(tmp_path / f"{name}.csv", table, delimiter=",", header="x,y,value", comments="")
    (case := tmp_path / "case.toml").write_text(CASE)
    printed, out = cli("run", case, "--out", tmp_path / "out").output, tmp_path / "out"
    page = (out / "report.html").read_text()
    for words in ("over 99% below 99", "quantiles of 20 members"):
        assert words in printed
        assert words in page
    assert "80% from" in printed
    assert "80% interval" in page
    assert "95%" not in printed + page
    assert read_cells(out, "predictions.csv")["probability"] == 1
    assert read_summary(out)["predictions"][0]["probability"] == 1

    with (out / "realisation-parameters.csv").open() as file:
        rate = list(csv.DictReader(file))[1]["source.0.rate"]
    member = "--field", out / "realisations.csv", "--column", "log_k_2"
    cli(
        "forward", case, *member, "--set", f"source.0.rate={rate}", "--out", tmp_path, "--no-report"
    )
    inversion = fp.load_case(case).run()._inversion
    heads = inversion.problem.simulate(inversion.ensemble().values[1]).states[0]
    np.testing.assert_allclose(read_cells(tmp_path)["u"], heads, atol=1e-8)


def test_a_storage_has_no_interval_beyond_the_whole_volume():
    storage = ScalarParameter("storage", 0.1, factor=10.0, largest=1.0)
    [found] = estimate_numbers([storage], np.zeros(1), np.ones(1), 0.95)
    assert (found.low, found.high) == pytest.approx((0.1 / 10**1.96, 1), rel=1e-3)
