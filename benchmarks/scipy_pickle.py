"""The baseline: PICKLE and H1 MAP in plain SciPy, for a unit square with u = 1 left and 0 right.

    python benchmarks/scipy_pickle.py CASE.toml [map]

As in the authors' code, each member gets one sparse matrix and one `spsolve`, covariances are
dense, and `least_squares` has analytic Jacobians. It prints its stage times and its error as JSON.
"""

import json
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import least_squares
from scipy.sparse.linalg import splu, spsolve
from scipy.spatial.distance import cdist

CORRELATIONS = {
    "gaussian": lambda r: np.exp(-(r**2) / 2),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
}


class Square:
    """Two-point fluxes on n × n cells, with x running fastest."""

    def __init__(self, n: int) -> None:
        cells, self.size = np.arange(n * n).reshape(n, n), n * n
        self.points = (np.column_stack(np.divmod(cells.ravel(), n)[::-1]) + 0.5) / n
        self.a, self.b = (
            np.r_[cells[:, :-1].flat, cells[:-1].flat],
            np.r_[cells[:, 1:].flat, cells[1:].flat],
        )
        self.left, self.ends = cells[:, 0], cells[:, [0, -1]].ravel()
        a, b = self.a, self.b
        self.pattern = np.r_[a, b, a, b, self.ends], np.r_[a, b, b, a, self.ends]

    def system(self, y: np.ndarray) -> tuple[sparse.csc_array, np.ndarray]:
        k, side = np.exp(y), np.zeros(self.size)
        t = 2 / (1 / k[self.a] + 1 / k[self.b])
        side[self.left] = 2 * k[self.left]
        return sparse.csc_array((np.r_[t, t, -t, -t, 2 * k[self.ends]], self.pattern)), side

    def by_log_k(self, u: np.ndarray, y: np.ndarray) -> sparse.csc_array:
        k = np.exp(y)
        flux = (u[self.a] - u[self.b]) * 2 / (1 / k[self.a] + 1 / k[self.b])
        first = flux * k[self.b] / (k[self.a] + k[self.b])
        outflow = 2 * k[self.ends] * (u[self.ends] - np.isin(self.ends, self.left))
        return sparse.csc_array(
            (np.r_[first, first - flux, flux - first, -first, outflow], self.pattern)
        )


def expand(mean: np.ndarray, covariance: np.ndarray, samples: tuple, terms: int) -> tuple:
    cells, values = samples
    among = covariance[np.ix_(cells, cells)]
    gain = linalg.solve(
        among + 1e-12 * among.max() * np.eye(len(cells)), covariance[cells], assume_a="pos"
    )
    eigenvalues, vectors = np.linalg.eigh(covariance - covariance[:, cells] @ gain)
    return mean + (values - mean[cells]) @ gain, vectors[:, -terms:] * np.sqrt(
        np.abs(eigenvalues[-terms:])
    )


def pickle(model: Square, keys: dict, direct: tuple, wells: tuple) -> tuple[np.ndarray, dict]:
    prior, settings, marks = keys["prior"], keys["pickle"], [time.perf_counter()]
    n_xi, root = settings["n_xi"], settings["gamma"] ** 0.5
    correlation = CORRELATIONS[prior["kernel"]](cdist(model.points, model.points) / prior["length"])
    y_mean, y_modes = expand(
        np.full(model.size, prior["mean"]), prior["std"] ** 2 * correlation, direct, n_xi
    )
    marks.append(time.perf_counter())
    fields = (
        y_mean + np.random.default_rng(0).standard_normal((settings["ensemble"], n_xi)) @ y_modes.T
    )
    members = np.array([spsolve(*model.system(y)) for y in fields])
    covariance = np.cov(members.T)
    marks.append(time.perf_counter())
    u_mean, u_modes = expand(members.mean(axis=0), covariance, wells, settings["n_eta"])
    marks.append(time.perf_counter())

    def residuals(x: np.ndarray) -> np.ndarray:
        matrix, side = model.system(y_mean + y_modes @ x[:n_xi])
        return np.r_[(matrix @ (u_mean + u_modes @ x[n_xi:]) - side) / root, x]

    def jacobian(x: np.ndarray) -> np.ndarray:
        y, u = y_mean + y_modes @ x[:n_xi], u_mean + u_modes @ x[n_xi:]
        top = np.hstack([model.by_log_k(u, y) @ y_modes, model.system(y)[0] @ u_modes])
        return np.vstack([top / root, np.eye(len(x))])

    best = least_squares(residuals, np.zeros(n_xi + settings["n_eta"]), jacobian)
    marks.append(time.perf_counter())
    stages = dict(
        zip(("log_k modes", "ensemble", "u modes", "pickle"), np.diff(marks), strict=True)
    )
    return y_mean + y_modes @ best.x[:n_xi], stages | {"total": marks[-1] - marks[0]}


def h1_map(model: Square, direct: tuple, wells: tuple) -> tuple[np.ndarray, dict]:
    started, identity = time.perf_counter(), np.eye(model.size)
    linear = np.vstack([identity[direct[0]], 1e-3 * (identity[model.a] - identity[model.b])])
    targets = np.r_[direct[1], np.zeros(len(model.a))]

    def residuals(y: np.ndarray) -> np.ndarray:
        return np.r_[spsolve(*model.system(y))[wells[0]] - wells[1], linear @ y - targets]

    def jacobian(y: np.ndarray) -> np.ndarray:
        matrix, side = model.system(y)
        factor = splu(matrix)
        adjoints = factor.solve(identity[:, wells[0]])
        return np.vstack([-adjoints.T @ model.by_log_k(factor.solve(side), y), linear])

    best = least_squares(residuals, np.zeros(model.size), jacobian)
    return best.x, {"total": time.perf_counter() - started}


def main(path: Path, method: str = "pickle") -> None:
    keys = tomllib.loads(path.read_text())
    n = keys["mesh"]["cells"][0]
    tables = [
        np.loadtxt(path.parent / f"{name}.csv", delimiter=",", skiprows=1)
        for name in ("log_k", "u", "truth")
    ]
    direct, wells = (((t[:, :2] * n).astype(int) @ [1, n], t[:, 2]) for t in tables[:2])
    y, seconds = (
        pickle(Square(n), keys, direct, wells)
        if method == "pickle"
        else h1_map(Square(n), direct, wells)
    )
    truth = tables[2][:, 2]
    print(
        json.dumps({"seconds": seconds, "error": np.linalg.norm(y - truth) / np.linalg.norm(truth)})
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
