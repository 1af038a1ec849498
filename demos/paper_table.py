"""The paper's three continuous fields: its error table, over ten fields each, and its maps."""

import numpy as np
import synthetic
from matplotlib.figure import Figure
from synthetic import TITLES, Synthetic, median_and_range, show_field

import fem_pickle as fp

# For each kernel: the length, the terms for log_k and for u, and the samples of log_k.
SET_UPS = {
    "gaussian": (0.2, 100, 100, 50),
    "matern52": (0.2, 100, 100, 50),
    "matern32": (0.1, 300, 200, 200),
}
COLUMNS = ("cKLI", "cKLI, subsampled", "cKLI-θ", "cKLI-θ, subsampled", "MAP")


def make(kernel: str, seed: int, quick: bool) -> Synthetic:
    length, _, _, samples = SET_UPS[kernel]
    problem = synthetic.paper_problem(20 if quick else 32)
    log_k = synthetic.draw_field(problem, kernel, length, seed)
    return Synthetic.of(problem, log_k, (samples // 2 if quick else samples, 50), seed)


def estimates(kernel: str, seed: int, quick: bool) -> tuple[list[float], list[np.ndarray]]:
    case, (length, n_xi, n_eta, _) = make(kernel, seed, quick), SET_UPS[kernel]
    fields = [
        case.estimate(synthetic.paper_pickle(n_xi, n_eta, quick, subsample), prior)
        for prior in (
            fp.Prior(kernel=kernel, length=length, std=1.0, mean=0.0),
            case.fitted_prior(kernel),
        )
        for subsample in (1, 2)
    ]
    fields.append(case.estimate(fp.Map(gamma=1e-6)))
    return [case.error(field) for field in fields], fields


def pinn_error(kernel: str, starts: int, quick: bool) -> str:
    """The mean and std over the starts, on the first field, as the paper gives it."""
    case = make(kernel, 0, quick)
    settings = fp.Pinn(starts=starts, max_steps=200) if quick else fp.Pinn(starts=starts)
    problem = fp.Diffusion(case.problem.mesh, synthetic.LEFT_TO_RIGHT, comm=synthetic.WORLD)
    estimate = fp.invert(problem, case.data, settings, reference=case.log_k)
    errors, state = (
        estimate.summary["errors"]["starts"],
        ", not converged" * (not estimate.converged),
    )
    return f"{errors['mean']:.3f} ± {errors['std']:.3f}{state}"


def draw(firsts: dict[str, list[np.ndarray]], quick: bool) -> tuple[Figure, Figure]:
    references, found = Figure((11, 6), layout="constrained"), Figure((10, 9), layout="constrained")
    panels = zip(SET_UPS, references.subplots(2, 3).T, found.subplots(3, 3), strict=True)
    for kernel, column, row in panels:
        case, name = make(kernel, 0, quick), TITLES[kernel]
        for axes, quantity in zip(column, ("log_k", "u"), strict=True):
            field, wells = getattr(case, quantity), getattr(case.data, quantity)
            references.colorbar(
                show_field(axes, case.problem, field, f"{quantity}, {name}", field, wells)
            )
        image = show_field(row[0], case.problem, case.log_k, f"{name}: reference", case.log_k)
        for axes, index in zip(row[1:], (2, 4), strict=True):
            field = firsts[kernel][index]
            show_field(
                axes, case.problem, field, f"{COLUMNS[index]}: {case.error(field):.3f}", case.log_k
            )
        found.colorbar(image, ax=row, label="log_k")
    return references, found


def main() -> None:
    parser = synthetic.parser(__doc__)
    parser.add_argument(
        "--pinn", type=int, nargs="?", const=10, default=0, metavar="STARTS", help="add that column"
    )
    options = parser.parse_args()
    count = 1 if options.quick else 10
    found = synthetic.on_all_ranks(
        estimates, [(k, seed, options.quick) for k in SET_UPS for seed in range(count)]
    )
    errors = np.reshape([each[0] for each in found], (3, count, -1))
    rows = [
        [TITLES[k], *map(median_and_range, table.T)]
        for k, table in zip(SET_UPS, errors, strict=True)
    ]
    if options.pinn:
        rows = [
            [*row, pinn_error(k, options.pinn, options.quick)]
            for k, row in zip(SET_UPS, rows, strict=True)
        ]
    if synthetic.WORLD.rank == 0:
        header = ["Kernel", *COLUMNS, *["PINN"] * bool(options.pinn)]
        synthetic.write_table(options.out / "paper-table.md", header, rows)
        figures = draw(
            {k: each[1] for k, each in zip(SET_UPS, found[::count], strict=True)}, options.quick
        )
        for figure, name in zip(figures, ("references", "estimates"), strict=True):
            figure.savefig(options.out / f"paper-{name}.png", dpi=110)


if __name__ == "__main__":
    main()
