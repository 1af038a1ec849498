"""The calibrated simulation: right when it is read again, and apart from the user's files."""

import numpy as np
import pytest
from simulations import VARIANTS, build, uncertain_in

import fem_pickle as fp
from fem_pickle.io.modflow.writer import levels_below_bottoms, write_simulation
from fem_pickle.models.modflow.forward import Solution
from fem_pickle.models.observations.operator import ObservationOperator


def written_again(problem, folder):
    """The solution for drawn parameters, and that of the simulation written with them."""
    model = problem.model(ObservationOperator.empty(3))
    values = np.random.default_rng(1).normal(0, 0.5, len(model.parameters))
    write_simulation(problem.simulation, model.multipliers, values, folder)
    meant = Solution.of(problem.calibrated_run(model, values))
    return meant, fp.Modflow(folder / "mfsim.nam").solve()


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_factor_and_offset_reaches_the_files(tmp_path, variant):
    features = VARIANTS[variant]
    model = fp.Modflow(build(tmp_path / "given", features), uncertain_in(features))
    meant, found = written_again(model, tmp_path / "written")
    assert np.nanmax(np.abs(meant.heads - model.solve().heads)) > 0.05
    np.testing.assert_allclose(found.heads, meant.heads, atol=1e-8, rtol=0)
    for name, flows in meant.budget.items():
        np.testing.assert_allclose(found.budget[name], flows, atol=1e-5)


def test_a_level_that_modflow_would_refuse_is_named(tmp_path):
    problem = fp.Modflow(build(tmp_path), {"drn_0": {"std": 1.0}})
    factors = problem.model(ObservationOperator.empty(3)).multipliers
    assert levels_below_bottoms(factors, np.r_[np.zeros(216), -2.0]) == []
    [warning] = levels_below_bottoms(factors, np.r_[np.zeros(216), -6.0])
    assert "drn_0: the calibrated level lies below the bottom of layer 1, row 7" in warning


def test_no_name_in_the_copy_leads_back_to_the_original(tmp_path):
    given = build(tmp_path / "project/model").parent
    (given / "site.wel").rename(given.parent / "site.wel")
    np.savetxt(given.parent / "start heads.txt", np.full(216, 26.0))
    (given / "site.ic").write_text(
        f"BEGIN griddata\nstrt\nOPEN/CLOSE '{given.parent / 'start heads.txt'}'\nEND griddata\n"
    )
    for name, old, new in [
        ("site.nam", "site.wel  pumps", "..\\site.wel pumps\nWEL6 ../site.wel twins"),
        ("site.oc", "site.hds", "../output/site.hds"),
    ]:
        (given / name).write_text((given / name).read_text().replace(old, new))
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    model = fp.Modflow(given / "mfsim.nam", {"twins": {"factor": 2}})
    meant, found = written_again(model, tmp_path / "project/copy")
    np.testing.assert_allclose(found.heads, meant.heads, atol=1e-8, rtol=0)
    assert found.budget["wel_0"][0] == -150 != found.budget["wel_1"][0]
    assert {path: path.read_bytes() for path in before} == before
    for path in (each for each in (tmp_path / "project/copy").rglob("*") if each.is_file()):
        assert ".." not in path.read_text()
        assert str(tmp_path) not in path.read_text()
