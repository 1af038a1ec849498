"""Laws with derivatives, and long runs in bounded memory."""

import numpy as np
import pytest
from strips import strip

from fem_pickle.models.engines import trajectory
from fem_pickle.models.engines.duals import Dual


@pytest.mark.parametrize(
    "law",
    [
        lambda a, b: a * b - 3 / b + a**1.7 / (2 + b) - np.square(a),
        lambda a, b: np.where(a > b, np.exp(-a), np.log(b) * np.sqrt(a)),
        lambda a, b: np.clip(a, 0.8, b + 0.3) * np.hypot(a, b) + abs(b - 1) + np.minimum(1, a),
    ],
)
def test_duals_give_the_slopes_of_differences(law):
    a, b = np.random.default_rng(0).uniform(0.5, 1.5, (2, 50))
    found, step = law(Dual(a, {0: 1.0}), Dual(b, {1: 1.0})), 1e-6
    np.testing.assert_array_equal(found.value, law(a, b))
    by_a, by_b = law(a + step, b) - law(a - step, b), law(a, b + step) - law(a, b - step)
    np.testing.assert_allclose(
        [found.slopes[0], found.slopes[1]], np.array([by_a, by_b]) / 2 / step, atol=1e-7
    )


def test_a_run_from_checkpoints_has_the_same_derivatives(monkeypatch):
    def derivatives():
        model = strip(steps=11)[0]
        values = 0.3 * np.cos(np.arange(len(model.parameters)))
        found = model.linearise(values)
        return found.trajectories[0].whole, found.jacobian(np.arange(7)), found.jvp(values)

    kept = derivatives()
    monkeypatch.setattr(trajectory, "MOST_STATE_NUMBERS", 0)
    monkeypatch.setattr(trajectory, "MOST_TANGENT_NUMBERS", 0)
    again = derivatives()
    assert kept[0] is not None and again[0] is None
    for first, second in zip(kept[1:], again[1:], strict=True):
        np.testing.assert_allclose(second, first, atol=1e-11)
