"""The functions of the Python API. Each is collective on the problem's communicator."""

import os
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_pickle.api.estimate import Estimate
from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.base.settings import Settings
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.estimators.pickle import preparation as pickle_model
from fem_pickle.inversion.estimators.pickle.settings import Pickle
from fem_pickle.inversion.journal import Journal, Progress
from fem_pickle.inversion.pipeline import Run
from fem_pickle.inversion.problem import Task
from fem_pickle.inversion.store import Store
from fem_pickle.io.case.reader import read_case
from fem_pickle.io.checkpoints.stores import Checkpoints, Prepared, Preparing
from fem_pickle.io.results.outcome import Reference, conclude
from fem_pickle.models.flow.diffusion import Diffusion, Field
from fem_pickle.models.observations import Observations, place_observations
from fem_pickle.numerics.cores import serial_blas, using_cores
from fem_pickle.numerics.ranks import ending_all_ranks, on_root

type PathName = str | PathLike[str]

# Below this many cells × samples of u, only the ensemble has work enough for several threads.
_SMALL = 3e5


@dataclass(frozen=True)
class Case:
    """A case file's content, to pass to `invert`. `warnings` say what reading it assumed."""

    problem: Diffusion
    data: Observations
    method: Settings
    prior: Prior
    seed: int
    reference: Floats | None
    warnings: list[str]


def load_case(
    path: PathName, overrides: Mapping[str, Any] | None = None, comm: MPI.Intracomm = MPI.COMM_WORLD
) -> Case:
    """Read a case file, with dotted keys such as {"pickle.refine": False} set first."""
    with ending_all_ranks(comm):
        case = read_case(Path(path), overrides or {}, comm)
    keys, truth = case.keys, None if case.reference is None else case.reference.log_k
    return Case(
        case.problem,
        case.data,
        keys.settings_of(keys.method),
        keys.prior,
        keys.seed,
        truth,
        case.notes,
    )


def invert(
    problem: Diffusion,
    data: Observations,
    method: Settings | None = None,
    prior: Prior | None = None,
    *,
    seed: int = 0,
    uncertainty: bool = True,
    realisations: int = 0,
    folds: int = 0,
    reference: Field | None = None,
    ensemble: Floats | Sequence[Field] | None = None,
    prepared: PathName | None = None,
    checkpoint: PathName | None = None,
    resume: bool = False,
    progress: Progress | None = None,
) -> Estimate:
    """Estimate log_k and u everywhere.

    Args:
        method: `Pickle()`, the default, or another estimator's settings.
        prior: What is known of log_k; by default everything is fitted.
        uncertainty: Whether to compute `log_k_std` and `u_std`.
        realisations: How many posterior draws to make, which `Estimate.save` writes.
        folds: Cross-validate by this many new estimates, in place of the linearised check.
        reference: The true log_k, for the errors in the summary. No estimator sees it.
        ensemble: Members of u for PICKLE to use in place of its own: fields, or an array of shape
            (members, cells), or (members, 1 + experiments, cells).
        prepared: A folder that `prepare` wrote.
        checkpoint: A folder for checkpoints, which are kept until the estimate is saved.
        resume: Continue from the checkpoints there.
        progress: Called on every rank with a stage, the work done, and its total or None.

    Raises:
        InputError: On every rank: before any long work, or where a solver fails on the case.
    """
    with ending_all_ranks(problem.comm), using_cores(problem.comm):
        members = None if ensemble is None else _members(problem, ensemble, method, prepared)
        truth = None if reference is None else Reference(problem.values(reference))
        task = make_task(problem, data, Journal(progress), seed, uncertainty, members)
        run = Run(task, method or Pickle(), prior or Prior(), folds, realisations)
        if resume and checkpoint is None:
            raise InputError("resume needs the checkpoint folder of the run to continue.")
        paths = (None if each is None else Path(each) for each in (prepared, checkpoint))
        return carry_out(run, truth, *paths, resume=resume)


def prepare(
    problem: Diffusion,
    data: Observations,
    directory: PathName,
    method: Pickle | None = None,
    prior: Prior | None = None,
    *,
    seed: int = 0,
    progress: Progress | None = None,
) -> None:
    """Save PICKLE's prior, expansions and ensemble in a new folder, for `invert(prepared=...)`.

    They serve any later readings of u, at these wells or others.
    """
    with ending_all_ranks(problem.comm), using_cores(problem.comm):
        task = make_task(problem, data, Journal(progress), seed)
        prepare_run(Run(task, method or Pickle(), prior or Prior()), Path(directory))


def make_task(
    problem: Diffusion,
    data: Observations,
    journal: Journal,
    seed: int,
    uncertainty: bool = True,
    ensemble: Floats | None = None,
) -> Task:
    """Place the samples."""
    with journal.stage("set-up"):
        log_k, u, notes = place_observations(problem, data)
    journal.warn(*notes)
    return Task(problem, log_k, u, seed, uncertainty, journal, ensemble=ensemble)


def carry_out(
    run: Run,
    reference: Reference | None,
    prepared: Path | None = None,
    checkpoint: Path | None = None,
    *,
    resume: bool = False,
    checkpoint_after: float = 5.0,
) -> Estimate:
    """Check a run, give it its stores, and run it."""
    run.check()
    task, checkpoints = run.task, None
    with ExitStack() as stack:
        reader = None if prepared is None else Prepared(prepared, run)
        store = Store()
        if checkpoint is not None:
            store = checkpoints = Checkpoints(checkpoint, run, checkpoint_after, resume, reader)
            stack.enter_context(checkpoints.saving_on_sigterm())
        run.task = replace(task, store=store if reader is None else reader.before(store))
        with serial_blas(task.partition.n_cells * max(len(task.u), 100) < _SMALL):
            outcome = conclude(run, reference)
    run.task = task
    outcome.summary["prepared"] = prepared is not None
    outcome.summary["resumed"] = checkpoints.reused if checkpoints else []
    return Estimate(run, outcome, checkpoint)


def prepare_run(run: Run, directory: Path) -> None:
    """Write the folder under another name first, so that it is whole or absent."""
    run.check()
    comm = run.task.problem.comm
    if not isinstance(run.settings, Pickle) or run.method.name != "pickle":
        raise InputError("Preparing needs PICKLE's settings and a first set of samples of u.")

    def begin() -> Path:
        if directory.exists() and (not directory.is_dir() or any(directory.iterdir())):
            raise InputError(f"{directory} is not empty. Prepare the ensemble in a new folder.")
        try:
            directory.absolute().parent.mkdir(parents=True, exist_ok=True)
            return Path(tempfile.mkdtemp(prefix=".fem-pickle-", dir=directory.absolute().parent))
        except OSError as error:
            raise InputError(f"{directory} cannot be written ({error}). Choose another.") from None

    staging = on_root(comm, begin)
    try:
        run.task = replace(run.task, store=Preparing(staging / "records", run))
        pickle_model.prepare(run.task, run.resolved[0], run.settings)
        on_root(comm, lambda: os.replace(staging / "records", directory))
    finally:
        if comm.rank == 0:
            shutil.rmtree(staging, ignore_errors=True)


def _members(
    problem: Diffusion,
    ensemble: Floats | Sequence[Field],
    method: Settings | None,
    prepared: object,
) -> Floats:
    if not isinstance(method or Pickle(), Pickle) or prepared is not None:
        raise InputError("Only PICKLE takes an ensemble, and then no prepared one.")
    is_array = isinstance(ensemble, np.ndarray)
    members = np.asarray(
        ensemble if is_array else [problem.values(each) for each in ensemble], float
    )
    members = members[:, None] if members.ndim == 2 else members
    shape = problem.network.inflows.shape
    if members.shape[1:] != shape or len(members) < 2 or not np.isfinite(members).all():
        raise InputError(
            f"The ensemble has shape {members.shape}. It needs two or more members, each with "
            f"finite values for {shape[0]} state(s) and {shape[1]} cells."
        )
    return members
