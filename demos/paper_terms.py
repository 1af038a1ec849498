"""The paper's error against the number of terms, for two kernels, lengths and sample counts."""

from itertools import product

import numpy as np
import synthetic
from matplotlib.figure import Figure
from synthetic import TITLES, Synthetic

import fem_pickle as fp

TERMS = {"matern52": (10, 25, 50, 100, 150), "gaussian": (5, 10, 20, 40, 60)}
PANELS = list(product((0.5, 0.2), (10, 50)))  # lengths, and samples of log_k


def errors(kernel: str, length: float, samples: int, seed: int, quick: bool) -> np.ndarray:
    """Rows for cKLI, cKLI-θ and MAP; a column for each number of terms."""
    problem, terms = (
        synthetic.paper_problem(16 if quick else 32),
        TERMS[kernel][:: 4 if quick else 1],
    )
    case = Synthetic.of(
        problem, synthetic.draw_field(problem, kernel, length, seed), (samples, 50), seed
    )
    rows = [
        [
            case.error(case.estimate(synthetic.paper_pickle(n_xi, 100, quick), prior))
            for n_xi in terms
        ]
        for prior in (
            fp.Prior(kernel=kernel, length=length, std=1.0, mean=0.0),
            case.fitted_prior(kernel),
        )
    ]
    return np.array([*rows, [case.error(case.estimate(fp.Map(gamma=1e-6)))] * len(terms)])


def main() -> None:
    options = synthetic.parser(__doc__).parse_args()
    count, rows = 1 if options.quick else 10, []
    for kernel, all_terms in TERMS.items():
        terms = all_terms[:: 4 if options.quick else 1]
        cases = [(kernel, *panel, seed, options.quick) for panel in PANELS for seed in range(count)]
        found = np.reshape(synthetic.on_all_ranks(errors, cases), (4, count, 3, -1))
        figure = Figure((9, 7), layout="constrained")
        figure.suptitle(f"{TITLES[kernel]} kernel: median and range over {count} fields")
        for axes, (length, samples), panel in zip(
            figure.subplots(2, 2).flat, PANELS, found, strict=True
        ):
            for name, table in zip(("cKLI", "cKLI-θ", "MAP"), panel.swapaxes(0, 1), strict=True):
                axes.semilogy(
                    terms, np.median(table, axis=0), "--" if name == "MAP" else "o-", label=name
                )
                axes.fill_between(terms, table.min(axis=0), table.max(axis=0), alpha=0.15)
            axes.set(
                title=f"length {length}, {samples} samples of log_k",
                xlabel="$N_ξ$",
                ylabel="relative $ℓ_2$ error",
            )
            medians = np.median(panel, axis=0)
            rows.append(
                [
                    TITLES[kernel],
                    str(length),
                    str(samples),
                    *(f"{m:.3g}" for m in (medians[0, 0], *medians[:, -1])),
                ]
            )
        figure.axes[0].legend()
        if synthetic.WORLD.rank == 0:
            options.out.mkdir(parents=True, exist_ok=True)
            figure.savefig(options.out / f"paper-terms-{kernel}.png", dpi=110)
    if synthetic.WORLD.rank == 0:
        header = [
            "Kernel",
            "Length",
            "Samples",
            "cKLI, fewest terms",
            "cKLI, most",
            "cKLI-θ, most",
            "MAP",
        ]
        synthetic.write_table(options.out / "paper-terms.md", header, rows)


if __name__ == "__main__":
    main()
