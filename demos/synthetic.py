"""What the demos share: drawn fields, samples of them, and a way to deal cases among ranks."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from scipy.spatial.distance import cdist

import fem_pickle as fp

type Problem = fp.Diffusion | fp.Equation

WORLD = MPI.COMM_WORLD
CORRELATIONS = {
    "gaussian": lambda r: np.exp(-(r**2) / 2),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
}
TITLES = {"gaussian": "Gaussian", "matern52": "Matérn 5/2", "matern32": "Matérn 3/2"}
LEFT_TO_RIGHT = [fp.Dirichlet("left", 1.0), fp.Dirichlet("right", 0.0)]


def parser(description: str | None) -> argparse.ArgumentParser:
    """The options of every demo."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--out", type=Path, default=Path("out/demos"), help="the output folder")
    options.add_argument("--quick", action="store_true", help="a small version, in seconds")
    return options


def square_mesh(cells: int, comm: MPI.Comm = MPI.COMM_SELF) -> dolfinx.mesh.Mesh:
    return dolfinx.mesh.create_unit_square(comm, cells, cells, dolfinx.mesh.CellType.quadrilateral)


@cache
def paper_problem(cells: int) -> fp.Diffusion:
    """The paper's unit square, for this rank alone."""
    return fp.Diffusion(square_mesh(cells), LEFT_TO_RIGHT)


def draw_field(
    problem: Problem, kernel: str, length: float | Sequence[float], seed: int
) -> np.ndarray:
    """A Gaussian field of mean 0 and std 1, in the cells."""
    return draw_at(problem.centroids, kernel, length, seed)


def draw_at(
    points: np.ndarray, kernel: str, length: float | Sequence[float], seed: int | list[int]
) -> np.ndarray:
    """The same at any points."""
    points = points / np.array(length)
    covariance = CORRELATIONS[kernel](cdist(points, points)) + 1e-10 * np.eye(len(points))
    return np.linalg.cholesky(covariance) @ np.random.default_rng(seed).standard_normal(len(points))


@dataclass(frozen=True)
class Synthetic:
    """A true field, its u, and exact samples of both in random cells."""

    problem: fp.Diffusion
    log_k: np.ndarray
    u: np.ndarray
    data: fp.Observations

    @classmethod
    def of(
        cls, problem: fp.Diffusion, log_k: np.ndarray, counts: tuple[int, int], seed: int
    ) -> "Synthetic":
        random, u = np.random.default_rng([seed, 1]), problem.values(problem.solve(log_k))
        cells = [random.choice(len(log_k), count, replace=False) for count in counts]
        samples = [
            fp.Samples(problem.centroids[c], v[c]) for c, v in zip(cells, (log_k, u), strict=True)
        ]
        return cls(problem, log_k, u, fp.Observations(*samples))

    def invert(self, method: object, prior: fp.Prior | None = None) -> fp.Estimate:
        estimate = fp.invert(self.problem, self.data, method, prior, uncertainty=False)
        if not estimate.converged:
            print(f"Not converged: {method!r}", flush=True)
        return estimate

    def error(self, estimate: np.ndarray, order: int = 2) -> float:
        """The paper's relative ℓp error."""
        return float(
            np.linalg.norm(estimate - self.log_k, order) / np.linalg.norm(self.log_k, order)
        )

    def estimate(self, method: object, prior: fp.Prior | None = None) -> np.ndarray:
        return self.problem.values(self.invert(method, prior).log_k)

    def fitted_prior(self, kernel: str) -> fp.Prior:
        """The paper's cKLI-θ: zero mean, and std and length by the samples of log_k alone."""
        open_prior = fp.Prior(kernel=kernel, mean=0.0, fit_to="log_k")
        found = self.invert(fp.Kriging(), open_prior).summary["settings"]["prior"]
        return fp.Prior(kernel=kernel, mean=0.0, std=found["std"], length=found["length"])


def paper_pickle(n_xi: int, n_eta: int, quick: bool, subsample: int = 1) -> fp.Pickle:
    """PICKLE as the paper runs it."""
    members = 400 if quick else 5000
    return fp.Pickle(
        n_xi=n_xi, n_eta=n_eta, ensemble=members, gamma=1e-6, subsample=subsample, refine=False
    )


def on_all_ranks[T](work: Callable[..., T], cases: Sequence[tuple]) -> list[T]:
    """`work(*case)` for each case, each on one rank. Every rank gets all results."""
    shares = WORLD.allgather([work(*case) for case in cases[WORLD.rank :: WORLD.size]])
    return [shares[index % WORLD.size][index // WORLD.size] for index in range(len(cases))]


def median_and_range(values: Sequence[float] | np.ndarray) -> str:
    return f"{np.median(values):.3f} ({np.min(values):.3f}–{np.max(values):.3f})"


def write_table(path: Path, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """As Markdown, to a file and to the screen."""
    text = "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    print(text)


def show_field(
    axes: Axes,
    problem: Problem,
    field: np.ndarray,
    title: str,
    scale: np.ndarray,
    wells: fp.Samples | None = None,
) -> AxesImage:
    """A field on the unit square, coloured over the range of `scale`."""
    image = field[np.lexsort(problem.centroids.round(9).T)].reshape(round(len(field) ** 0.5), -1)
    drawn = axes.imshow(
        image, origin="lower", extent=(0, 1, 0, 1), vmin=scale.min(), vmax=scale.max()
    )
    if wells is not None:
        axes.scatter(
            *np.transpose(wells.points), s=9, c="white", edgecolors="black", linewidths=0.5
        )
    axes.set(title=title, xticks=[0, 1], yticks=[0, 1])
    return drawn


def show_estimate(
    path: Path,
    problem: Problem,
    truth: np.ndarray,
    estimate: fp.Estimate,
    read: fp.Samples,
    name: str,
) -> None:
    """Save the results in a folder, and a figure of the same name beside it. Collective."""
    estimate.save(path)
    assert estimate.log_k_std is not None
    found, std = problem.values(estimate.log_k), problem.values(estimate.log_k_std)
    if WORLD.rank != 0:
        return
    figure = Figure((11, 3.3), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    show_field(left, problem, truth, f"True {name}", truth)
    drawn = show_field(middle, problem, found, "Estimate, and where u was read", truth, read)
    figure.colorbar(drawn, ax=middle)
    figure.colorbar(show_field(right, problem, std, "Standard deviation", std), ax=right)
    figure.savefig(path.with_suffix(".png"), dpi=130)


def write_scores(path: Path, estimate: fp.Estimate, truths: dict[str, float]) -> None:
    """One row: the field's errors, then each number or prediction that `truths` names."""
    errors, numbers = estimate.summary["errors"], estimate.parameters | estimate.predictions
    columns = {
        "RMSE of the field": errors["log_k"]["rmse"],
        "Kriging": errors["kriging"]["log_k"]["rmse"],
        "Share within the 95% bands": errors["log_k"]["coverage_95"],
    }
    for name, truth in truths.items():
        found = numbers[name]
        columns |= {f"True {name}": truth, f"Estimated {name}": found.value}
        columns[f"Std of {name}"] = found.std
    if WORLD.rank == 0:
        row = [f"{value:.4g}" for value in columns.values()]
        write_table(path.with_suffix(".md"), list(columns), [row])


def show_fields(
    path: Path, problem: fp.Equation, truth: dict[str, np.ndarray], estimate: fp.Estimate
) -> None:
    """Save the results, a figure and a table, with a row for each named field. Collective."""
    estimate.save(path)
    figure, rows = Figure((11, 3.3 * len(truth)), layout="constrained"), []
    true_cells = problem.fields_in_cells(problem.field_values(truth))
    for name, axes in zip(truth, figure.subplots(len(truth), 3, squeeze=False), strict=True):
        found, std = (problem.values(each[name]) for each in (estimate.fields, estimate.fields_std))
        true, errors = true_cells[name], estimate.summary["errors"][name]
        show_field(axes[0], problem, true, f"True {name}", true)
        figure.colorbar(show_field(axes[1], problem, found, "Estimate", true), ax=axes[1])
        figure.colorbar(show_field(axes[2], problem, std, "Standard deviation", std), ax=axes[2])
        scores = errors["rmse"], truth[name].std(), errors["coverage_95"]
        rows.append([name, *(f"{each:.3g}" for each in scores)])
    if WORLD.rank == 0:
        figure.savefig(path.with_suffix(".png"), dpi=130)
        header = ["Field", "RMSE", "Std of the truth", "Share within the 95% bands"]
        write_table(path.with_suffix(".md"), header, rows)
