"""A case is a whole inversion, as a file or a program states it. All of it is collective."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_pickle.api.estimate import Estimate
from fem_pickle.api.posing import first_level, first_look, members_of, posed, questions_of
from fem_pickle.api.priors import Priors, adapted_priors, typical_mean
from fem_pickle.api.progress import display_for
from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.base.reprs import with_short_repr
from fem_pickle.base.settings import Auto, Settings
from fem_pickle.inversion.estimators.pickle import preparation
from fem_pickle.inversion.estimators.pickle.settings import Pickle
from fem_pickle.inversion.estimators.pinn.settings import Pinn
from fem_pickle.inversion.estimators.uniform import Uniform
from fem_pickle.inversion.homogeneous.units import units_of_fields
from fem_pickle.inversion.journal import Journal, Progress
from fem_pickle.inversion.pipeline import run_inversion
from fem_pickle.inversion.plan import RunPlan, check_plan
from fem_pickle.inversion.prior.selection import resolve_prior
from fem_pickle.inversion.problem import LEVEL, InverseProblem, RunContext
from fem_pickle.inversion.store import Store
from fem_pickle.io.case.reader import CaseInputs, read_case
from fem_pickle.io.checkpoints import fingerprint
from fem_pickle.io.checkpoints.records import stored_index
from fem_pickle.io.checkpoints.stores import CHECKPOINT_FOLDER, Checkpoints, Prepared, Preparing
from fem_pickle.io.results.files import check_field_names
from fem_pickle.io.results.outcome import Reference
from fem_pickle.io.results.summary import outcome_of
from fem_pickle.models.binding.observations import bind
from fem_pickle.models.mesh_problem import Field
from fem_pickle.models.observations.data import Observations, Prediction
from fem_pickle.models.problem import Problem
from fem_pickle.numerics.cores import serial_blas, using_cores
from fem_pickle.numerics.ranks import ending_all_ranks, on_root

type PathName = str | PathLike[str]

# Below this many cells × readings, only the ensemble has work enough for several threads.
_SMALL = 3e6


@with_short_repr
@dataclass(frozen=True)
class Case:
    """A case holds the arguments of `invert`, as `load_case` reads them from a case file.

    `warnings` say what the reader assumed. To change a part, use `dataclasses.replace`.
    """

    problem: Problem
    data: Observations
    method: Settings
    prior: Priors
    seed: int
    reference: Floats | None
    warnings: list[str]
    uncertainty: bool = True
    realisations: int = 0
    folds: int = 0
    predictions: Sequence[Prediction] = field(default=(), kw_only=True)
    members: int | Auto = field(default="auto", kw_only=True)
    level: float = field(default=LEVEL, kw_only=True)
    reference_u: Floats | None = field(default=None, kw_only=True, repr=False)
    checkpoint_after: float = field(default=5.0, kw_only=True, repr=False)

    def run(
        self,
        *,
        ensemble: Floats | Sequence[Field] | None = None,
        prepared: PathName | None = None,
        checkpoint: PathName | None = None,
        resume: bool = False,
        progress: Progress | bool | None = None,
    ) -> Estimate:
        """Estimate log_k and u everywhere, as `fem-pickle run` does. See `invert` for arguments."""
        if resume and checkpoint is None:
            raise InputError("resume needs the checkpoint folder of the run to continue.")
        if ensemble is not None and (not isinstance(self.method, Pickle) or prepared is not None):
            raise InputError("Only PICKLE takes an ensemble, and then no prepared one.")
        folder = None if checkpoint is None else Path(checkpoint)
        stored = [Path(prepared)] if prepared is not None else []
        stored += [folder / CHECKPOINT_FOLDER] if folder is not None and resume else []
        physics, as_format_1, known = self.problem, False, dict[str, str]()
        for version, parts in on_root(physics.comm, lambda: list(map(stored_index, stored))):
            physics, as_format_1 = physics.for_stored_work(parts), as_format_1 or version == 1
            known |= parts
        if as_format_1:
            physics = physics.with_cell_values("Work of format 1")
        elif ensemble is not None or isinstance(self.method, Pinn):
            physics = physics.with_cell_values("pinn" if ensemble is None else "A given ensemble")
        case = replace(self, problem=physics)
        with (
            set_up(case, progress, ensemble, as_format_1, known) as (problem, context, plan),
            ExitStack() as stack,
        ):
            partition, journal = problem.cells.partition, context.journal
            store, reader, checkpoints = Store(), None, None
            if prepared is not None:
                if plan.method(problem).name != "pickle":
                    raise InputError(
                        f"{prepared}: only PICKLE uses a prepared ensemble. Run without it."
                    )
                reader = Prepared(
                    Path(prepared), partition, fingerprint.of_preparation(problem, context, plan)
                )
            if folder is not None:
                inputs = fingerprint.of_run(
                    problem, context, plan, reader.identity() if reader else ""
                )
                store = checkpoints = Checkpoints(
                    folder, partition, inputs, journal, self.checkpoint_after, resume
                )
                stack.enter_context(checkpoints.saving_on_sigterm())
            stack.enter_context(
                serial_blas(partition.size * max(len(problem.readings), 100) < _SMALL)
            )
            mesh = check_mesh(case.problem, journal)
            inversion = run_inversion(
                problem, replace(context, store=reader.before(store) if reader else store), plan
            )
            reference = (
                None if self.reference is None else Reference(self.reference, self.reference_u)
            )
            outcome = outcome_of(case.problem, inversion, mesh, reference)
        inversion.context = context  # what is asked later is not stored
        outcome.summary["prepared"] = prepared is not None
        outcome.summary["resumed"] = checkpoints.reused if checkpoints else []
        return Estimate(inversion, outcome, folder)

    def prepare(self, directory: PathName, progress: Progress | bool | None = None) -> list[str]:
        """Save PICKLE's ensemble in a new folder for `run(prepared=...)`, and return warnings."""
        with set_up(self, progress) as (problem, context, plan):
            if not isinstance(self.method, Pickle) or plan.method(problem).name != "pickle":
                raise InputError(
                    "Preparing needs PICKLE's settings and a first set of samples of u."
                )
            with _new_folder(Path(directory), problem.comm) as folder:
                inputs = fingerprint.of_preparation(problem, context, plan)
                context = replace(context, store=Preparing(folder, problem.cells.partition, inputs))
                prior = resolve_prior(problem, context, True)
                preparation.prepare(prior.noise.added_to(problem), context, prior, self.method)
        return context.journal.warnings


def load_case(
    path: PathName, overrides: Mapping[str, Any] | None = None, comm: MPI.Intracomm = MPI.COMM_WORLD
) -> Case:
    """Return the case in a file, with dotted keys such as {"pickle.refine": False} set first."""
    with ending_all_ranks(comm):
        return case_of(read_case(Path(path), overrides or {}, comm))


def case_of(inputs: CaseInputs) -> Case:
    """Return the case that the inputs of a case file describe."""
    keys, reference = inputs.keys, inputs.reference
    return Case(
        inputs.problem,
        inputs.data,
        keys.settings_of(keys.method),
        keys.prior,
        keys.seed,
        reference.log_k if reference else None,
        inputs.notes,
        keys.uncertainty.std,
        keys.uncertainty.realisations,
        keys.validation.folds,
        predictions=inputs.predictions,
        members=keys.uncertainty.members,
        level=keys.uncertainty.level,
        reference_u=reference.u if reference else None,
        checkpoint_after=keys.checkpoint.after,
    )


@contextmanager
def set_up(
    case: Case,
    progress: Progress | bool | None = None,
    ensemble: Floats | Sequence[Field] | None = None,
    as_format_1: bool = False,
    stored: Mapping[str, str] | None = None,
) -> Iterator[tuple[InverseProblem, RunContext, RunPlan]]:
    """Place the data and check the run, for a block that has this rank's cores.

    Args:
        as_format_1: Go on as such stored work began: with whole cells read, and errors as stated.
        stored: The fingerprint of any work that the run takes up.
    """
    check_field_names(case.problem.field_names)
    comm = case.problem.comm
    display = display_for(progress, comm)
    with ending_all_ranks(comm), using_cores(comm), display as update:
        journal = Journal(update)
        (physics, priors), is_open = adapted_priors(case.problem, case.prior), False
        level: Floats | float | None = typical_mean(physics, case.prior)
        if not isinstance(case.method, Uniform):
            physics, level, is_open = first_look(
                physics, case.data, priors, first_level(level), journal, stored or {}
            )
        elif np.ndim(physics.base_log_k):
            raise InputError("This model has a field of its own. Remove method = 'uniform'.")
        with journal.stage("set-up"):
            bound = bind(physics, case.data, first_level(level), as_format_1)
            questions = questions_of(physics, bound, case.predictions)
        journal.warn(*case.warnings, *bound.notes)
        problem = replace(
            posed(physics, bound, priors, journal),
            ensemble=None if ensemble is None else members_of(physics, bound.model, ensemble),
            fits_errors=case.data.errors == "auto" and not as_format_1,
            level_of_readings=level,
            fits_model_error=(case.data.model_error or physics.model_error) == "auto",
            is_level_open=is_open,
        )
        problem = replace(problem, units=units_of_fields(problem))
        context = RunContext(case.seed, case.uncertainty, journal, level=case.level)
        plan = RunPlan(case.method, case.folds, case.realisations, questions, case.members)
        yield check_plan(problem, context, plan), context, plan


def check_mesh(problem: Problem, journal: Journal) -> dict[str, Any]:
    """Return the mesh's part of the summary, and note the problem's warnings."""
    with journal.stage("set-up"):
        mesh, warnings = problem.describe_mesh(), problem.warnings()
    journal.warn(*warnings)
    return mesh


@contextmanager
def _new_folder(directory: Path, comm: MPI.Intracomm) -> Iterator[Path]:
    """Yield a temporary folder that becomes `directory` at the end, so it is whole or absent."""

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
        yield staging / "records"
        on_root(comm, lambda: os.replace(staging / "records", directory))
    finally:
        if comm.rank == 0:
            shutil.rmtree(staging, ignore_errors=True)
