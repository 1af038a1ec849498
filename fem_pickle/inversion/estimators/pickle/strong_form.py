"""PICKLE's strong form differentiates closed forms of the expansions, so these must be smooth."""

import numpy as np

from fem_pickle.base.arrays import Ints
from fem_pickle.base.errors import InputError
from fem_pickle.fields.ckle import Expansion
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.problem import InverseProblem
from fem_pickle.models.interface import WEAK_FORM, HasStrongForm, StrongResidual

_ROUGH_KERNELS = ("white", "exponential", "matern32")
_SMOOTH_PRIOR = f'Set prior.kernel to "gaussian" or "matern52", with no nugget, or {WEAK_FORM}.'
# The closed forms may miss this share of the expansion of log_k, in the root mean square.
_MOST_MISSED = 0.05


def strong_residual(problem: InverseProblem, states: Ints) -> StrongResidual:
    """Return the model's strong residual, or raise `InputError` if it has none."""
    if not isinstance(problem.model, HasStrongForm):
        raise InputError(
            'pickle.residual = "strong" is written for steady, confined flow in a box of '
            "rectangular cells with two-point fluxes, and so not for triangles, elements, time, "
            "drawdowns, drains, unconfined flow, MODFLOW or an equation of your own. Pose such a "
            f"problem, or {WEAK_FORM}."
        )
    return problem.model.strong_residual(states)


def check_strong_form(problem: InverseProblem) -> None:
    """Refuse, before any long work, a model or a stated prior that the strong form cannot take."""
    strong_residual(problem, np.arange(1))
    prior = problem.prior
    if prior.facies:
        raise InputError(
            'pickle.residual = "strong" cannot differentiate across the edges of facies. Remove '
            f"prior.facies, or {WEAK_FORM}."
        )
    _require_smooth(prior.kernel, prior.nugget not in (None, "auto", 0))


def require_resolved(problem: InverseProblem, prior: ConditionedPrior, field: Expansion) -> None:
    """Refuse a fitted prior that is rough, or one whose modes the closed forms miss. Collective."""
    _require_smooth(prior.kernel.family, prior.kernel.nugget > 0)
    residual, cells = strong_residual(problem, np.arange(1)), problem.cells
    fields = np.vstack([prior.field.mean, cells.partition.gather(field.modes)])
    missed = np.square(residual.missed(fields)).sum(axis=0) @ cells.volumes
    share = problem.comm.bcast(np.sqrt(missed / max(field.total, 1e-300)))
    if share > _MOST_MISSED:
        raise InputError(
            f'pickle.residual = "strong": the Chebyshev series on this mesh miss {share:.0%} of '
            f"what the prior leaves open, and {_MOST_MISSED:.0%} is the limit. Refine the mesh, "
            f"give a smoother prior, or {WEAK_FORM}."
        )


def _require_smooth(kernel: object, has_nugget: bool) -> None:
    if kernel in _ROUGH_KERNELS or has_nugget:
        rough = "a nugget" if has_nugget else f'the kernel "{kernel}"'
        raise InputError(
            f'pickle.residual = "strong" differentiates log_k, which is too rough with {rough}. '
            + _SMOOTH_PRIOR
        )
