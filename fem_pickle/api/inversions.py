"""An inversion is stated in Python here. Every call is collective on the problem's ranks."""

from collections.abc import Mapping, Sequence

from fem_pickle.api.case import Case, PathName
from fem_pickle.api.estimate import Estimate
from fem_pickle.api.priors import Priors
from fem_pickle.base.arrays import Floats
from fem_pickle.base.settings import Auto, Settings
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.estimators.pickle.settings import Pickle
from fem_pickle.inversion.journal import Progress
from fem_pickle.inversion.problem import LEVEL
from fem_pickle.models.mesh_problem import Field
from fem_pickle.models.observations.data import Observations, Prediction
from fem_pickle.models.problem import Problem


def invert(
    problem: Problem,
    data: Observations,
    method: Settings | None = None,
    prior: Priors | None = None,
    *,
    seed: int = 0,
    uncertainty: bool = True,
    realisations: int = 0,
    members: int | Auto = "auto",
    level: float = LEVEL,
    folds: int = 0,
    predictions: Sequence[Prediction] = (),
    reference: Field | Mapping[str, Field] | None = None,
    ensemble: Floats | Sequence[Field] | None = None,
    prepared: PathName | None = None,
    checkpoint: PathName | None = None,
    resume: bool = False,
    progress: Progress | bool | None = None,
) -> Estimate:
    """Estimate a problem's unknown fields and its state u from the data, with their errors.

    Args:
        problem: A `Groundwater`, an `Equation` or a `Modflow`.
        data: The `Observations`.
        method: `Pickle()`, the default, or another estimator's settings.
        prior: What is known of log_k; by default everything is fitted. Several unknown fields
            take a dictionary of priors by name, or share the settings of one.
        seed: The seed of all random numbers.
        uncertainty: Whether to compute `log_k_std` and `u_std`.
        realisations: How many posterior draws to make, which `Estimate.save` writes.
        members: The size of the posterior ensemble whose quantiles give the intervals. 0 linearises
            them, as "auto" does where the model is large. Realisations are its first members.
        level: The probability that an interval holds the true value.
        folds: Cross-validate by this many new estimates, in place of the linearised check.
        predictions: Each `Prediction` to make, with its interval.
        reference: The true log_k, or each true field by name, for the errors in the summary. No
            estimator sees it.
        ensemble: Members of u for PICKLE to use in place of its own: fields, or an array of shape
            (members, cells), or (members, 1 + experiments, cells).
        prepared: A folder that `prepare` wrote.
        checkpoint: A folder for checkpoints, which are kept until the estimate is saved.
        resume: Continue from the checkpoints there.
        progress: True shows each stage on standard error. A function is called instead, on every
            rank, with the stage, the work done, and its total or None.

    Raises:
        InputError: On every rank: before any long work, or where a solver fails on the case.
    """
    truth = None if reference is None else problem.field_values(reference)
    case = Case(
        problem,
        data,
        method or Pickle(),
        prior or Prior(),
        seed,
        truth,
        [],
        uncertainty,
        realisations,
        folds,
        predictions=predictions,
        members=members,
        level=level,
    )
    return case.run(
        ensemble=ensemble,
        prepared=prepared,
        checkpoint=checkpoint,
        resume=resume,
        progress=progress,
    )


def prepare(
    problem: Problem,
    data: Observations,
    directory: PathName,
    method: Pickle | None = None,
    prior: Priors | None = None,
    *,
    seed: int = 0,
    progress: Progress | bool | None = None,
) -> None:
    """Save PICKLE's prior, expansions and ensemble in a new folder, for `invert(prepared=...)`.

    They serve any later readings of u, at these wells or others.
    """
    Case(problem, data, method or Pickle(), prior or Prior(), seed, None, []).prepare(
        directory, progress
    )
