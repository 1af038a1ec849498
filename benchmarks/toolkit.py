"""The demos of `fp.Equation` against a dense MAP estimate, and their bands over drawn truths.

python benchmarks/toolkit.py [--truths N] [--dense N] [DEMO ...]

The estimate has readings of u alone, and fits its prior. The dense estimate knows the prior that
drew the truth. It is SciPy's least squares with a Jacobian by differences, so it shares only the
forward solve.
"""

import argparse
import sys
import time
from importlib import import_module
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import least_squares

import fem_pickle as fp
from fem_pickle.models.binding.observations import bind

sys.path.append(str(Path(__file__).parents[1] / "demos"))

# The mean, the std and the length of the Matérn 5/2 fields that each demo draws.
PRIORS = {
    "eit": (0.0, 0.5, 0.25),
    "lame_fields": (0.0, 0.4, 0.3),
    "stokes": (0.0, 0.5, 0.3),
    "initial_condition": (2.0, 0.5, 0.2),
}


def dense_map(
    problem: fp.Equation, data: fp.Observations, mean: float, std: float, length: float
) -> np.ndarray:
    """Return the values of all fields that minimise the misfit plus the prior's term."""
    bound, roots = bind(problem, data), []
    for points in problem.field_points.values():
        r = np.sqrt(5) * np.linalg.norm(points[:, None] - points, axis=2) / length
        covariance = std**2 * (1 + r + r**2 / 3) * np.exp(-r)
        roots.append(np.linalg.cholesky(covariance + 1e-10 * np.eye(len(r))))
    root, readings = block_diag(*roots), bound.readings

    def residuals(z: np.ndarray) -> np.ndarray:
        predicted = bound.model.simulate(mean + root @ z).predicted[readings.rows]
        return np.r_[z, (predicted - readings.values) / readings.std]

    found = least_squares(residuals, np.zeros(len(root)), method="lm", ftol=1e-5)
    assert found.success
    return mean + root @ found.x


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("demos", nargs="*", default=list(PRIORS))
    parser.add_argument("--truths", type=int, default=10)
    parser.add_argument("--dense", type=int, default=3, help="truths that get a dense estimate")
    options = parser.parse_args()
    print("| Demo | Bands hold | Error over dense: prior fitted | prior given | CPU s |")
    for name in options.demos:
        demo, (mean, std, length) = import_module(name), PRIORS[name]
        problem, given = demo.pose(), fp.Prior(kernel="matern52", length=length, std=std, mean=mean)
        held, errors, seconds = [], [], []
        for seed in range(1, options.truths + 1):
            truth, data = demo.made_up(problem, seed)
            values, start = problem.field_values(truth), time.process_time()
            estimate = fp.invert(problem, data)
            seconds.append(time.process_time() - start)
            found, stds = map(problem.field_values, (estimate.fields, estimate.fields_std))
            held.append(np.mean(np.abs(found - values) < 1.96 * stds))
            if seed <= options.dense:
                knowing = problem.field_values(fp.invert(problem, data, prior=given).fields)
                all_three = found, knowing, dense_map(problem, data, mean, std, length)
                errors.append([np.sqrt(np.mean((each - values) ** 2)) for each in all_three])
        fitted, knowing, dense = np.mean(errors, axis=0) if errors else np.full(3, np.nan)
        ratios = f"{fitted / dense:.2f} | {knowing / dense:.2f}"
        print(f"| {name} | {np.mean(held):.0%} | {ratios} | {np.median(seconds):.1f} |", flush=True)


if __name__ == "__main__":
    main()
