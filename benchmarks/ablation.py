"""What each rule of the statistical model is worth: the same sites are inverted without it.

python benchmarks/ablation.py [--seeds N] [--rules NAME ...] [CASE ...]

The sites are drawn, with few or many wells and with faults. Any case files that are named must
have a reference field, and are inverted instead. The RMSE of log_k, the interval score and the CPU
time are geometric means of the ratio to the whole model's.
"""

import argparse
import math
import time
from dataclasses import replace
from unittest import mock

import numpy as np
from drawn_sites import KINDS, draw_site, problem_of
from sites import questions

import fem_pickle as fp

PRIOR = "fem_pickle.inversion.prior."
# Each rule is switched off by replacing one name in that package.
RULES = {
    "residual": ("start.takes_residual", lambda _problem: False),
    "outliers": ("errors.sizes._THRESHOLDS", ()),
    "first pass for outliers": ("errors.sizes._THRESHOLDS", (4.0,)),
    "exact readings": ("errors.sizes._FOR_EXACT_READINGS", math.inf),
    "doubt about the std": ("evidence._SHARP", math.inf),
    "other families": ("kernel_choice._best_family", lambda _evidence, best, *_: best),
    "smoothness penalty": ("kernel_choice.smoothness_penalty", lambda _first: 0.0),
    "varying std": ("empirical_bayes.scales_of_std", lambda *_: None),
}
# The numbers of heads and of samples, and the fault.
DESIGNS = (80, 25, ""), (8, 3, ""), (30, 0, ""), (80, 10, "missing well"), (80, 10, "typos")


def drawn_case(seed: int) -> tuple[fp.Case, list[float]]:
    """Return a case, and the true values of its predictions."""
    site = draw_site(KINDS[seed % len(KINDS)], seed, *DESIGNS[seed % len(DESIGNS)])
    asked, truths = questions(site, seed)
    parts = problem_of(site.recharge), site.data, fp.CkleMap(), fp.Prior(), 0, site.log_k, []
    return fp.Case(*parts, predictions=asked), truths


def measure(case: fp.Case, truths: list[float]) -> list[float]:
    """Return the logs of the RMSE, the interval score and the time, and then both coverages."""
    start = time.process_time()
    estimate = case.run()
    seconds, errors = time.process_time() - start, estimate.summary["errors"]["log_k"]
    score = held = math.nan
    if truths:
        low, high = np.array([[each.low, each.high] for each in estimate.predictions.values()]).T
        outside = np.maximum(0, np.maximum(low - truths, truths - high))
        score, held = np.log(high - low + 40 * outside).mean(), np.mean(outside == 0)
    return [math.log(errors["rmse"]), score, math.log(seconds), errors["coverage_95"], held]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES))
    options = parser.parse_args()
    cases = [(replace(fp.load_case(each), method=fp.CkleMap()), []) for each in options.cases]
    cases = cases or [drawn_case(seed) for seed in range(options.seeds)]
    measure(*cases[0])  # so that nothing timed compiles
    whole = np.mean([measure(*each) for each in cases], axis=0)
    print("| Without | RMSE | Interval score | Time | Field held | Predictions held |")
    print(f"| nothing | 1 | 1 | 1 | {whole[3]:.0%} | {whole[4]:.0%} |", flush=True)
    for rule in options.rules:
        name, replacement = RULES[rule]
        with mock.patch(PRIOR + name, replacement):
            found = np.mean([measure(*each) for each in cases], axis=0)
        ratios = " | ".join(f"{each:.2f}" for each in np.exp(found - whole)[:3])
        print(f"| {rule} | {ratios} | {found[3]:.0%} | {found[4]:.0%} |", flush=True)


if __name__ == "__main__":
    main()
