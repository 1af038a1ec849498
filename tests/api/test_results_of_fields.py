"""Results with several unknown fields, whose values are not those of the cells."""

import csv
import re
import sys

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from equations import evaluated, held, left, tagged_sides
from helpers import launch, read_summary
from unknowns import POINTS, WALL, cavity, cooling, square, wall

import fem_pickle as fp

PRIOR = fp.Prior(mean=1.0, std=1.0, length=0.4, kernel="matern52")


def invert_wall(**options):
    problem = wall()
    readings = fp.Samples(POINTS, evaluated(problem.solve(WALL), POINTS), 0.002)
    samples = {"log_h": fp.Samples([[1, 0.5]], [1 + np.sin(1.5)], 0.05)}
    data = fp.Observations(u=readings, fields=samples, errors="given")
    return fp.invert(problem, data, fp.CkleMap(), PRIOR, reference=WALL, realisations=2, **options)


@pytest.fixture(scope="module")
def estimate():
    return invert_wall()


@pytest.fixture(scope="module")
def folder(estimate, tmp_path_factory):
    estimate.save(path := tmp_path_factory.mktemp("saved"))
    return path


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_each_field_has_its_own_form(estimate):
    assert estimate.log_k is estimate.fields["log_k"]
    assert estimate.fields_std["log_h"].function_space == estimate.problem.space
    assert estimate.fields["source"].shape == estimate.fields_std["source"].shape == (2,)
    assert estimate.realisations(2).shape == (2, 49)
    drawn = estimate.realisations(2, "log_h")
    assert np.array_equal(drawn, estimate.parameter_realisations(2)["log_h"])
    assert drawn.shape == (2, 7)
    with pytest.raises(fp.InputError, match="Did you mean 'source'"):
        estimate.realisations(2, "sources")


def test_the_files_have_each_field_under_its_name(estimate, folder):
    cells, zones = table(folder / "cells.csv"), estimate.problem.centroids[:, 1] > 0.5
    stds = [float(row["source_std"]) for row in cells]
    assert stds == pytest.approx(estimate.fields_std["source"][zones.astype(int)])
    assert sum(row["log_h"] != "" for row in cells) == 6
    worst = np.abs(estimate.fields["source"] - WALL["source"]).max()
    assert read_summary(folder)["errors"]["source"]["max"] == pytest.approx(worst)
    assert {row["quantity"] for row in table(folder / "well-fit.csv")} == {"log_h", "u"}
    assert "source_2" in table(folder / "realisations.csv")[0]
    assert set(WALL) < set(meshio.read(folder / "fields.xdmf").cell_data)
    assert "estimated log_k, log_h and source" in (folder / "report.html").read_text()


def test_a_loaded_field_has_its_own_values(estimate, folder):
    saved = fp.load_estimate(folder)
    for name in ("log_k", "log_h"):
        at_nodes = evaluated(estimate.fields[name], saved.points[name])
        assert saved.fields[name] == pytest.approx(at_nodes)
    assert saved.fields_std["source"] == pytest.approx(estimate.fields_std["source"])


def test_a_field_is_suggested_where_it_lies(estimate):
    assert estimate.suggest(3, "log_h").points[:, 0] == pytest.approx(1)
    assert estimate.suggest(1, "log_h", candidates=[[0.4, 0.1], [1, 0]]).points.tolist() == [[1, 0]]
    assert sorted(estimate.suggest(2, "source").points[:, 1] > 0.5) == [False, True]
    with pytest.raises(fp.InputError, match="Did you mean 'log_h'"):
        estimate.suggest(1, "logh")


def test_two_ranks_save_the_same_and_show_their_progress_once(estimate, tmp_path):
    done = launch(__file__, tmp_path, ranks=2)
    assert done.stderr.count("s  uncertainty") == 1
    assert done.stdout.strip() == str(estimate.suggest(2, "log_h").points[:, 1].round(6))
    saved = fp.load_estimate(tmp_path)
    at_nodes = evaluated(estimate.fields["log_k"], saved.points["log_k"])
    assert saved.log_k == pytest.approx(at_nodes, abs=1e-5)


def test_a_mixed_state_has_each_component_in_each_experiment(tmp_path):
    problem = cavity()[0]
    shear = fp.Samples(POINTS[:4], None, 0.01, of=lambda w, _: w[0].dx(1))
    read = fp.Samples(POINTS[:5], None, 0.01)
    data = problem.simulate(
        WALL["log_k"], fp.Observations(u=[read, shear], experiments={"still": read})
    )
    estimate = fp.invert(problem, data, fp.CkleMap(), PRIOR)
    estimate.save(tmp_path)
    expected = problem.values(estimate.state("still"))
    assert fp.load_estimate(tmp_path).state("still") == pytest.approx(expected, abs=1e-12)
    kinds = {(row["quantity"], row["component"]) for row in table(tmp_path / "well-fit.csv")}
    assert kinds == {("u", "0"), ("u", "1"), ("u", "2"), ("expression 1", "")}
    page = (tmp_path / "report.html").read_text()
    assert "u_2 in experiment 1: still" in page
    assert "expression 1: observed and simulated" in page


def test_a_field_in_units_of_its_own_may_span_a_hundred(tmp_path):
    problem, truth = cooling(), {"start": lambda x: 100 * x[0] * x[1], "log_c": [0.2, -0.2]}
    read = fp.Samples(POINTS, None, 0.1, times=np.repeat([0.02, 0.06], 15))
    priors = {"start": fp.Prior(mean=25, std=40, length=0.6), "log_c": fp.Prior(mean=0, std=0.3)}
    data = problem.simulate(truth, fp.Observations(u=read), seed=0)
    estimate = fp.invert(problem, data, fp.CkleMap(), priors, members=0)
    assert not any("not plausible" in each for each in estimate.warnings)
    estimate.save(tmp_path, report=False)
    start = [float(row["u:heated:0"]) for row in table(tmp_path / "experiment-states.csv")]
    assert np.ptp(start) > 70


def robin(fields=None):
    """The only field enters the form on the right side."""
    mesh = square(6)
    space, ds = fem.functionspace(mesh, ("Lagrange", 1)), tagged_sides(mesh)

    def residual(u, log_h, v):
        return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + ufl.exp(log_h) * u * v * ds(1)

    stated = fields and {fields: fem.functionspace(mesh, ("DG", 0))}
    problem = fp.Equation(residual, space, [held(space, 1.0, left)], fields=stated)
    return problem, evaluated(problem.solve(WALL["log_h"]), POINTS)


def test_log_k_of_the_cells_is_suggested_on_its_boundary_alone():
    problem, u = robin()
    before = problem.fingerprint()
    estimate = fp.invert(
        problem, fp.Observations(u=fp.Samples(POINTS, u, 0.01)), fp.CkleMap(), PRIOR
    )
    found = estimate.suggest(6, "log_k")
    assert found.points[:, 0] == pytest.approx(1)
    assert np.count_nonzero(found.worth) == 6
    assert found.reductions.sum() > 0.99  # of the variance on the boundary
    assert problem.fingerprint() == before


def test_a_name_that_the_results_use_is_kept_apart_or_refused(tmp_path):
    (problem, u), (other, _) = robin("y"), robin("flow")
    data = fp.Observations(u=fp.Samples(POINTS, u, 0.01))
    fp.invert(problem, data, fp.CkleMap(), PRIOR).save(tmp_path, report=False)
    assert fp.load_estimate(tmp_path).centroids == pytest.approx(problem.centroids)
    with pytest.raises(fp.InputError, match="use 'flow' for something else"):
        fp.invert(other, data)


GROUNDWATER = re.compile(
    r"\b(aquifer|well|head|ground|datum|metre|feet|water|pump)(s|ing)?\b", re.I
)
BAD_DATA = {
    "in other units": lambda u: 3.28 * u,
    "offset": lambda u: u + 0.5,
    "of the wrong sign": lambda u: -u,
    "with an outlier": lambda u: u + 0.3 * (np.arange(len(u)) == 4),
    "shuffled": lambda u: u[::-1],
}


@pytest.mark.parametrize("errors", ["auto", "given"])
@pytest.mark.parametrize("kind", BAD_DATA)
def test_an_equation_is_not_told_of_groundwater(kind, errors, tmp_path):
    problem, u = robin("log_h")
    data = fp.Observations(u=fp.Samples(POINTS, BAD_DATA[kind](u), 0.002), errors=errors)
    asked = [fp.Prediction("middle", u=[0.5, 0.5])]
    estimate = fp.invert(problem, data, fp.CkleMap(), PRIOR, predictions=asked, members=0)
    text = str([estimate.warnings, estimate.summary["verdict"], estimate.summary["contradictions"]])
    assert estimate.summary["verdict"]["believe"] != "yes"
    if (kind, errors) == ("in other units", "auto"):
        assert "the same unit" in text
        estimate.save(tmp_path)
        text += re.sub(
            r"<style.*</style>|<[^>]*>", " ", (tmp_path / "report.html").read_text(), flags=re.S
        )
    assert not GROUNDWATER.search(text)
    assert "log_k" not in text


if __name__ == "__main__":
    found = invert_wall(progress=True)
    found.save(sys.argv[1], report=False)
    places = found.suggest(2, "log_h").points[:, 1].round(6)
    if found.problem.comm.rank == 0:  # these need no other rank
        assert all([repr(found), repr(found.problem), found._repr_html_(), found.plot().axes])
        print(places)
