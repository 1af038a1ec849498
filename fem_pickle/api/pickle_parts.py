"""`estimate.pickle` gives PICKLE's expansions, its coefficients and its objective."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fem_pickle.api.ckle import Ckle, coefficients
from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import AbsentError, InputError
from fem_pickle.inversion.estimators.pickle.objective import PickleObjective
from fem_pickle.inversion.estimators.pickle.solution import PickleSolution
from fem_pickle.inversion.posterior.fit import Fit
from fem_pickle.inversion.result import Inversion
from fem_pickle.models.problem import Problem
from fem_pickle.numerics.cores import using_cores
from fem_pickle.numerics.ranks import ending_all_ranks


class PickleParts:
    """PICKLE's own estimate, before any refinement, is `log_k(xi)` with `u(eta)`.

    Attributes:
        log_k: The `Ckle` of the field, given its samples. Uncertain numbers add terms at the end,
            whose modes and eigenvalues are 0, since they move those numbers alone.
        u: The `Ckle` of u, given the readings. If several `states` are read, its mean has a row
            for each. In time, a state holds all that the model solves for, step after step or
            pole after pole.
        states: The experiment behind each state of `u`, or None for the problem's own.
        xi: The coefficients of `log_k`.
        eta: The coefficients of `u`.
        gamma: The variance γ of a residual. If each state has its own, this is their mean.
        residual: "plain", "solved" or "strong", as in `Pickle`.
        converged: Whether the minimisation met its tolerance. Before a refinement that is loose.
    """

    def __init__(self, inversion: Inversion, problem: Problem) -> None:
        fit = _own_fit(inversion)
        self._solution: PickleSolution = fit.pickle
        solution, stated = self._solution, self._solution.problem
        self.xi, self.eta = solution.xi.copy(), solution.eta.copy()
        self.gamma, self.residual = float(fit.details["gamma"]), solution.residual
        self.converged = bool(fit.converged)
        self.states = [[None, *problem.experiments][state] for state in solution.states]

        modes = stated.parameters.split(stated.partition.gather(solution.latent.modes))[0]
        is_of_field = np.arange(len(modes)) < fit.details["n_xi"]
        self.log_k = Ckle._of(
            eigenvalues=solution.latent.eigenvalues * is_of_field,
            left_out=fit.details["left_out"]["log_k"],
        )
        self.log_k._hold_field(problem, stated, inversion.prior, modes.copy())
        gather, rows = stated.states.partition.gather, 0 if len(self.states) == 1 else slice(None)
        self.u = Ckle._of(
            mean=gather(solution.u_mean)[rows].copy(),
            modes=gather(solution.u.modes)[:, rows].copy(),
            eigenvalues=solution.u.eigenvalues.copy(),
            weights=solution.u_weights[rows].copy(),
            points=stated.states.points.copy(),
            left_out=solution.u.left_out,
        )

    def __repr__(self) -> str:
        return (
            f"<PICKLE with {len(self.xi)} terms of log_k, {len(self.eta)} of u, the "
            f"{self.residual} residual and γ = {self.gamma:.2g}>"
        )

    def objective(self, xi: ArrayLike, eta: ArrayLike) -> tuple[float, Floats]:
        """Return ½ ‖residual‖² / γ + ½ ‖ξ‖² + ½ ‖η‖², and its gradient by ξ and then by η.

        That is the paper's objective over 2γ. Readings that cannot condition u, such as flows, add
        half their squared misfits over their errors. The call is collective.
        """
        parts = coefficients(xi, len(self.xi), "xi"), coefficients(eta, len(self.eta), "eta")
        if parts[0].ndim > 1 or parts[1].ndim > 1:
            raise InputError("The objective takes one xi and one eta. Call it for each row.")
        x, comm = np.concatenate(parts), self._solution.problem.comm
        with ending_all_ranks(comm), using_cores(comm):
            if comm.allreduce(not np.array_equal(comm.bcast(x), x)):
                raise InputError(
                    "The ranks share the objective's work. Give all the same xi and eta."
                )
            return self._objective.value(x), self._objective.gradient(x)

    @cached_property
    def _objective(self) -> PickleObjective:
        return self._solution.objective()


def _own_fit(inversion: Inversion) -> Fit:
    """Return the fit that holds PICKLE's solution, or raise `InputError` to say why none does."""
    fit = inversion.fit.unrefined or inversion.fit
    if fit.pickle is not None:
        return fit
    if not len(inversion.problem.readings):
        why = "there are no readings of u, so it is kriging's. Give some, or use fp.Ckle"
    elif inversion.method.name != "pickle":
        why = (
            f"it was made by {inversion.method.name}. Use method=fp.Pickle(), and if you did, see "
            "the estimate's warnings"
        )
    elif fit.details["residual"] == "linearised":
        why = (
            "u was too large to expand before a refinement, or a solve failed, so the residual was "
            'linearised. Set the sizes, as in fp.Pickle(n_xi=30, n_eta=20, covariance="moments")'
        )
    else:
        why = (
            "the model has no solution for PICKLE's own field, so the refinement began without "
            "it. Give more terms, as in fp.Pickle(n_xi=200, n_eta=200)"
        )
    raise AbsentError(f"This estimate has no expansions of PICKLE: {why}.")
