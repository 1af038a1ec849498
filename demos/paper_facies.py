"""The paper's two-facies field, from 25 samples of log_k and 100 of u, over ten fields."""

import numpy as np
import synthetic
from matplotlib.figure import Figure
from synthetic import Synthetic, show_field

import fem_pickle as fp

METHODS = ("PICKLE", "PICKLE, refined", "MAP, H1", "MAP, TV")


def make(seed: int, quick: bool) -> Synthetic:
    problem = synthetic.paper_problem(20 if quick else 32)
    return Synthetic.of(
        problem, np.sign(synthetic.draw_field(problem, "matern52", 0.2, seed)), (25, 100), seed
    )


def estimates(seed: int, quick: bool) -> list[np.ndarray]:
    """Each method's log_k, then the probability of the first facies."""
    case, prior = make(seed, quick), fp.Prior(kernel="matern52", facies=(1.0, -1.0))
    found = fp.invert(case.problem, case.data, fp.Pickle(ensemble=600 if quick else None), prior)
    first, second, probability = map(
        case.problem.values, (found.unrefined_log_k, found.log_k, found.probability)
    )
    return [
        first,
        second,
        *(case.estimate(fp.Map(regularization=r)) for r in ("h1", "tv")),
        probability,
    ]


def main() -> None:
    options = synthetic.parser(__doc__).parse_args()
    cases = [(seed, options.quick) for seed in range(3 if options.quick else 10)]
    found = synthetic.on_all_ranks(estimates, cases)
    if synthetic.WORLD.rank > 0:
        return
    errors = np.array(
        [
            [make(*case).error(y, 1) for y in fields[:4]]
            for case, fields in zip(cases, found, strict=True)
        ]
    )
    row = ["Relative ℓ1 error", *map(synthetic.median_and_range, errors.T)]
    synthetic.write_table(options.out / "paper-facies.md", ["", *METHODS], [row])

    case, figure = make(*cases[0]), Figure((11, 6.5), layout="constrained")
    panels = figure.subplots(2, 3).flat
    image = show_field(
        panels[0], case.problem, case.log_k, "Reference", case.log_k, case.data.log_k
    )
    for axes, name, field, error in zip(panels[1:], METHODS, found[0], errors[0], strict=False):
        show_field(axes, case.problem, field, f"{name}: {error:.3f}", case.log_k)
    figure.colorbar(image, ax=panels[:3], label="log_k")
    figure.colorbar(
        show_field(panels[5], case.problem, found[0][4], "Probability of log_k = 1", np.arange(2)),
        ax=panels[3:],
    )
    figure.savefig(options.out / "paper-facies.png", dpi=110)


if __name__ == "__main__":
    main()
