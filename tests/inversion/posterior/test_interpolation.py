"""Kriging of the heads themselves, with which held-out heads are compared."""

import numpy as np
import pytest
from finer import fine_site
from helpers import draw_field, read_cells

from fem_pickle.cli.text import describe_estimate
from fem_pickle.fields.kernels import Kernel
from fem_pickle.inversion.posterior.interpolation import krige_held_out
from fem_pickle.inversion.posterior.validation import rms
from fem_pickle.models.observations.data import Readings


def kriged(points, values, states=0, outliers=False, components=None, **more):
    rows = np.arange(len(values))
    readings = Readings(rows, states, points, values, 0.0, "well", rows, **more)
    return krige_held_out(readings, components, np.broadcast_to(outliers, len(values)))


def scattered(count):
    return np.random.default_rng(0).random((count, 2))


@pytest.mark.parametrize("count", [60, 400, 1600])
@pytest.mark.parametrize("family", ["exponential", "matern52"])
def test_it_is_nearly_as_good_as_kriging_with_the_true_kernel(family, count):
    points, kernel = scattered(count), Kernel(family, 1.0, (0.3,), nugget=0.03**2)
    field = draw_field(points, kernel)
    precision = np.linalg.inv(kernel.between(points, points) + kernel.nugget * np.eye(count))
    least = rms(precision @ field / precision.diagonal())
    heads = 300 + points @ [20, -5] + field
    assert 0.8 * least < rms(kriged(5e6 + 1e3 * points, heads) - heads) < 1.2 * least


def test_each_state_and_component_has_its_own_plane():
    points, kind = np.tile(scattered(12), (4, 1)), np.repeat(np.arange(4), 12)
    heads = kind * points[:, 0] - kind**2
    found = kriged(points, heads, kind // 2, components=kind % 2)
    np.testing.assert_allclose(found, heads, atol=1e-3)


def test_a_series_is_left_out_whole_and_kriged_at_its_own_times():
    wells = np.repeat(np.arange(15), 4)
    points, times = scattered(15)[wells], np.tile([0.0, 3, 6, 10], 15)
    times[1::4] += np.linspace(0, 2, 15)
    heads = points[:, 0] * (1 + times)
    found = kriged(points, heads + 5 * (wells == 3), times=times, series=wells)
    np.testing.assert_allclose(found[wells == 3], heads[wells == 3], atol=1e-3)


def test_an_outlier_spoils_no_other_well():
    points, is_wrong = scattered(20), np.arange(20) == 4
    found = kriged(points, points[:, 0] + 9 * is_wrong, outliers=is_wrong)
    np.testing.assert_allclose(found, points[:, 0], atol=1e-3)


def test_wells_along_a_line_flat_heads_and_too_few_wells():
    line = np.linspace(0, 1, 12)[:, None] * [1, 2]
    np.testing.assert_allclose(kriged(line, line[:, 0]), line[:, 0], atol=1e-3)
    np.testing.assert_allclose(kriged(line, np.full(12, 7.0)), 7)
    assert np.isnan(kriged(line[:2], np.arange(2.0))).all()


def test_the_results_compare_with_and_without_a_mistyped_head(tmp_path):
    made = fine_site()
    estimate = made.case(u=made.heads(lambda u: u + 3 * (np.arange(50) == 7))).run()
    estimate.save(tmp_path, report=False)
    heads, figures = read_cells(tmp_path, "well-fit.csv")[-50:], estimate.summary["validation"]["u"]
    assert heads.dtype.names[-3:] == ("error", "held_out_std", "held_out_interpolation")
    text, kept = describe_estimate(estimate.summary, tmp_path, False), heads["flagged"] == 0
    for column, key in (("held_out", "rmse"), ("held_out_interpolation", "interpolation_rmse")):
        errors = heads[column] - heads["observed"]
        for name, value in ((key, rms(errors[kept])), (f"{key}_with_flagged", rms(errors))):
            assert figures[name] == pytest.approx(value)
            assert f"{value:.3g}" in text
    assert figures["rmse"] < figures["interpolation_rmse"] < figures["rmse_with_flagged"]
    assert 0.7 < rms((heads["held_out"] - heads["observed"]) / heads["held_out_std"]) < 1.3
