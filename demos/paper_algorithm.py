"""The paper's two algorithms, rebuilt from `fp.Ckle` and NumPy, beside the package's own PICKLE."""

import numpy as np
from scipy.optimize import least_squares
from synthetic import WORLD, Synthetic, draw_field, paper_problem, parser, write_table

import fem_pickle as fp

options = parser(__doc__).parse_args()
n, terms, members = (12, 30, 300) if options.quick else (32, 100, 5000)
gamma = 1e-6
problem = paper_problem(n)
case = Synthetic.of(problem, draw_field(problem, "gaussian", 0.2, 0), (terms // 2,) * 2, 0)
prior = fp.Prior(kernel="gaussian", length=0.2, std=1.0, mean=0.0)

# The expansion of log_k, conditioned on its samples.
log_k = fp.Ckle(problem, prior, case.data.log_k, terms=terms)

# Algorithm 1: the moments of u from an ensemble, conditioned on the readings, and their expansion.
ensemble = np.array([problem.solve_states(field)[0] for field in log_k.draw(members)])
mean, covariance = ensemble.mean(axis=0), np.cov(ensemble.T)
read = [np.square(problem.centroids - point).sum(axis=1).argmin() for point in case.data.u.points]
gain = np.linalg.solve(covariance[np.ix_(read, read)], covariance[read])
u_mean = mean + (case.data.u.values - mean[read]) @ gain
values, vectors = np.linalg.eigh(covariance - covariance[:, read] @ gain)
u_modes = (vectors[:, -terms:] * np.sqrt(values[-terms:])).T

# Algorithm 2: the coefficients that minimise ‖residual‖² + γ (‖ξ‖² + ‖η‖²).
as_image = np.lexsort(problem.centroids.round(9).T).reshape(n, n)


def residuals(x: np.ndarray) -> np.ndarray:
    """Each cell's balance of two-point fluxes, with u = 1 on the left and 0 on the right."""
    resistance = np.exp(-log_k(x[:terms]))[as_image] / 2
    u = (u_mean + x[terms:] @ u_modes)[as_image]
    sides = np.pad(resistance, ((0, 0), (1, 1)))
    across = np.diff(np.c_[np.ones(n), u, np.zeros(n)]) / (sides[:, 1:] + sides[:, :-1])
    upwards = np.diff(u, axis=0) / (resistance[1:] + resistance[:-1])
    balance = np.diff(across) + np.diff(upwards, axis=0, prepend=0, append=0)
    return np.r_[balance.ravel() / np.sqrt(gamma), x]


best = least_squares(residuals, np.zeros(2 * terms))
rebuilt = log_k(best.x[:terms])

settings = fp.Pickle(n_xi=terms, n_eta=terms, ensemble=members, gamma=gamma, refine=False)
exact = fp.Observations(case.data.log_k, case.data.u, errors="given")
own = fp.invert(problem, exact, settings, prior, uncertainty=False).pickle
packaged = own.log_k(own.xi)
if WORLD.rank == 0:
    rows = [
        ("Rebuilt", case.error(rebuilt), best.cost, np.abs(rebuilt - packaged).max()),
        ("fp.Pickle", case.error(packaged), own.objective(own.xi, own.eta)[0], 0),
    ]
    write_table(
        options.out / "paper-algorithm.md",
        ["", "Relative error of log_k", "Objective", "Largest difference from fp.Pickle"],
        [[name, *(f"{each:.5g}" for each in numbers)] for name, *numbers in rows],
    )
