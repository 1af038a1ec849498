"""Run chains of mici's No-U-Turn sampler (NUTS), which the ranks share.

A chain moves in the coordinates w = M^½ z, for a preconditioner M, which makes M its mass matrix.
M starts as the Laplace Hessian at the mode. The warm-up has windows, in each of which the step size
is tuned by dual averaging. Between them, M becomes the mean Hessian over all chains' draws, since a
skewed posterior has most of its mass where the curvature is not that of the mode.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt

from fem_pickle.base.arrays import Floats
from fem_pickle.base.settings import Settings
from fem_pickle.inversion.sampling.density import Density
from fem_pickle.inversion.sampling.preconditioner import Preconditioner
from fem_pickle.numerics.random_streams import generator
from fem_pickle.numerics.ranks import blocks, together

# The shares of the warm-up at which its windows end.
_WINDOWS = (0.1, 0.3, 0.75, 1.0)
# The ranks meet, and progress is reported, after so many iterations.
_BETWEEN_REPORTS = 25
# After each window, the Hessian is averaged over so many of its draws.
_HESSIANS = 16
_MOST_HALVINGS = 30


class Nuts(Settings):
    """The No-U-Turn sampler takes the settings that `Estimate.sample` describes."""

    draws: PositiveInt
    chains: PositiveInt
    warmup: int = Field(ge=20)
    seed: NonNegativeInt
    target_accept: float = Field(gt=0, lt=1)
    max_depth: PositiveInt


def run_chains(
    density: Density,
    mode: Floats,
    settings: Nuts,
    comm: MPI.Intracomm,
    advance: Callable[..., None],
) -> dict[str, Any]:
    """Return the draws "z", (chains, draws, size), and each statistic, (chains, draws). Collective.

    The statistics have ArviZ's names. `advance` takes the iterations done, and their total.
    """
    with together(comm):
        matrix = Preconditioner.of(density.whitened_jacobian(mode))
        mine = {
            index: _Chain(density, mode, matrix, settings, index)
            for index in range(comm.rank, settings.chains, comm.size)
        }
    done = 0

    def run(count: int, is_tuning: bool) -> dict[str, Any]:
        nonlocal done
        rows: dict[int, list[dict[str, Any]]] = {index: [] for index in mine}
        for some in blocks(count, _BETWEEN_REPORTS):
            with together(comm):
                for index, chain in mine.items():
                    rows[index] += [chain.draw(is_tuning) for _ in range(count)[some]]
            advance(done + some.stop, settings.warmup + settings.draws)
        done += count
        every = _in_order(comm, rows)
        return {key: np.array([[row[key] for row in own] for own in every]) for key in every[0][0]}

    for share in _WINDOWS:
        with together(comm):
            for chain in mine.values():
                chain.start_window(matrix)
        drawn = run(round(share * settings.warmup) - done, True)["z"]
        if share < 1:
            with together(comm):
                matrix = _mean_hessian(density, drawn)
    # One step size for all keeps a chain that tuned its own in a wide part from sticking later.
    sizes = _in_order(comm, {index: chain.tuned_step_size() for index, chain in mine.items()})
    for chain in mine.values():
        chain.integrator.step_size = float(np.exp(np.log(sizes).mean()))
    return run(settings.draws, False)


def _in_order[T](comm: MPI.Intracomm, mine: dict[int, T]) -> list[T]:
    """Return what all ranks hold, in the order of the chains."""
    every = {index: each for part in comm.allgather(mine) for index, each in part.items()}
    return [every[index] for index in sorted(every)]


def _mean_hessian(density: Density, drawn: Floats) -> Preconditioner:
    """Return the mean of Gauss-Newton's Hessian over the later half of a window's draws."""
    later = drawn[:, drawn.shape[1] // 2 :].reshape(-1, drawn.shape[-1])
    chosen = later[np.linspace(0, len(later) - 1, min(_HESSIANS, len(later))).astype(int)]
    return Preconditioner.of_mean(map(density.whitened_jacobian, chosen), len(chosen))


class _Chain:
    """A chain has its own random numbers, which depend on the seed and its index alone."""

    def __init__(
        self, density: Density, mode: Floats, matrix: Preconditioner, settings: Nuts, index: int
    ) -> None:
        import mici

        self._density, self._random = density, generator(settings.seed, "chain", index)
        self._matrix, self._failed = matrix, False
        self._z = self._start(mode)
        self._system = system = mici.systems.EuclideanMetricSystem(
            lambda w: self._potential(w)[1], grad_neg_log_dens=self._potential
        )
        self.integrator = mici.integrators.LeapfrogIntegrator(system)
        self._transition = mici.transitions.MultinomialDynamicIntegrationTransition(
            system, self.integrator, max_tree_depth=settings.max_depth
        )
        self._adapter = mici.adapters.DualAveragingStepSizeAdapter(settings.target_accept)

    def start_window(self, matrix: Preconditioner) -> None:
        """Take a new preconditioner, and start the tuning of the step size anew."""
        from mici.states import ChainState

        self._matrix, w = matrix, matrix.power(0.5, self._z)
        self._state = ChainState(pos=w, mom=self._random.standard_normal(len(w)), dir=1)
        self._tuning = self._adapter.initialize(self._state, self._transition)

    @np.errstate(all="ignore")
    def draw(self, is_tuning: bool) -> dict[str, Any]:
        """Make one transition, and return the new z with the transition's statistics."""
        self._state.mom, self._failed = self._random.standard_normal(len(self._z)), False
        self._state, found = self._transition.sample(self._state, self._random)
        if is_tuning:
            self._adapter.update(self._tuning, self._state, found, self._transition)
        self._z = self._matrix.power(-0.5, self._state.pos)
        return {
            "z": self._z,
            "lp": -self._system.neg_log_dens(self._state),
            "energy": self._system.h(self._state),
            "diverging": found["diverging"],
            "failed_solve": self._failed,
            "n_steps": found["n_step"],
            "tree_depth": found["tree_depth"] + 1,
            "step_size": found["step_size"],
            "acceptance_rate": found["accept_stat"],
        }

    def tuned_step_size(self) -> float:
        self._adapter.finalize(self._tuning, self._state, self._transition, self._random)
        return float(self.integrator.step_size)

    def _potential(self, w: Floats) -> tuple[Floats, float]:
        """Return the gradient of −log p by w, and its value. mici takes ∞ for a divergence."""
        value, gradient = self._density(self._matrix.power(-0.5, w))
        self._failed |= value == -np.inf
        return -self._matrix.power(-0.5, gradient), -value

    def _start(self, mode: Floats) -> Floats:
        """Return a draw of the Laplace posterior, moved towards the mode until it is plausible."""
        normals, highest = self._random.standard_normal(len(mode)), self._density(mode)[0]
        departure = self._matrix.power(-0.5, normals)
        for _ in range(_MOST_HALVINGS):
            # The Laplace posterior expects half of this fall.
            if highest - self._density(mode + departure)[0] < normals @ normals:
                break
            departure /= 2
        return mode + departure
