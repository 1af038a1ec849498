"""Ten suggested wells against ten random ones, over ten fields."""

from dataclasses import replace

import numpy as np
import synthetic
from synthetic import Synthetic

import fem_pickle as fp

PRIOR = fp.Prior(kernel="matern52", length=0.2, std=1.0, mean=0.0)


def errors(quantity: str, seed: int, quick: bool) -> list[float]:
    """Before, with random wells (the mean of five sets), and with suggested ones."""
    problem = synthetic.paper_problem(16 if quick else 32)
    case = Synthetic.of(
        problem, synthetic.draw_field(problem, "matern52", 0.2, seed), (20, 20), seed
    )
    estimate, random = case.invert(fp.CkleMap(), PRIOR), np.random.default_rng([seed, 2])
    old, truth = getattr(case.data, quantity), getattr(case, quantity)

    def with_wells(cells: np.ndarray) -> float:
        samples = fp.Samples(
            np.vstack([old.points, problem.centroids[cells]]), np.r_[old.values, truth[cells]]
        )
        more = replace(case, data=replace(case.data, **{quantity: samples}))
        return case.error(more.estimate(fp.CkleMap(), PRIOR))

    free = np.flatnonzero(~np.isin(truth, old.values))
    by_chance = np.mean([with_wells(random.choice(free, 10, replace=False)) for _ in range(5)])
    return [
        case.error(problem.values(estimate.log_k)),
        by_chance,
        with_wells(estimate.suggest(10, quantity).cells),
    ]


def main() -> None:
    options, rows = synthetic.parser(__doc__).parse_args(), []
    for quantity in ("u", "log_k"):
        cases = [(quantity, seed, options.quick) for seed in range(5 if options.quick else 10)]
        found = np.array(synthetic.on_all_ranks(errors, cases))
        rows.append([quantity, *map(synthetic.median_and_range, found.T)])
    if synthetic.WORLD.rank == 0:
        synthetic.write_table(
            options.out / "next-wells.md", ["Measured", "Before", "Random", "Suggested"], rows
        )


if __name__ == "__main__":
    main()
