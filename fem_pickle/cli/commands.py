"""The functions carry out the commands. Each is collective, and returns the exit status."""

import re
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from mpi4py import MPI

import numpy as np

from fem_pickle.api.case import Case, case_of, check_mesh, set_up
from fem_pickle.api.estimate import save_outcome
from fem_pickle.api.progress import showing_progress
from fem_pickle.api.suggesting import locate_candidates
from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError, suggest_name
from fem_pickle.cli import text
from fem_pickle.inversion.estimators.table import METHODS
from fem_pickle.inversion.posterior.predictions import require_prediction
from fem_pickle.io.case.keys import parse_overrides
from fem_pickle.io.case.outputs import files_of
from fem_pickle.io.case.reader import CaseInputs, read_case
from fem_pickle.io.case.schema import TableKeys
from fem_pickle.io.results import files as results
from fem_pickle.io.results.comparison import COLUMNS, rows_of
from fem_pickle.io.results.folder import check_folder, replacing
from fem_pickle.io.results.forward import solve_forward
from fem_pickle.io.tables.reader import RowLabels
from fem_pickle.numerics.cores import using_cores
from fem_pickle.numerics.ranks import ending_all_ranks, on_root, require_one_world

COMM = MPI.COMM_WORLD
BAD_INPUT, NOT_CONVERGED = 2, 3
type Words = Sequence[str] | None


def call(command: Callable[..., int], arguments: dict[str, Any]) -> int:
    """Run a command. Print bad input or a lack of memory as a message, and return BAD_INPUT."""
    try:
        require_one_world()
        with ending_all_ranks(COMM), using_cores(COMM):
            return command(**arguments)
    except (InputError, MemoryError) as error:
        memory = "Out of memory. Use a smaller ensemble, fewer terms, a coarser mesh or more nodes."
        _say(f"Error: {memory if isinstance(error, MemoryError) else error}", sys.stderr)
        return BAD_INPUT


def init(directory: Path, modflow: Path | None = None, pumping_test: bool = False) -> int:
    """Write an example case, or a case for the user's MODFLOW simulation."""
    from fem_pickle.io.case.example import write_example
    from fem_pickle.io.case.example_pumping import write_pumping_test
    from fem_pickle.io.modflow.case_template import write_case_template

    if modflow is not None and pumping_test:
        raise InputError("Give --modflow or --pumping-test, not both.")
    if modflow is not None:
        _say(on_root(COMM, lambda: write_case_template(directory, modflow)))
        return 0
    on_root(COMM, lambda: (write_pumping_test if pumping_test else write_example)(directory))
    case = directory / "case.toml"
    _say(f"Wrote {case} and its files. Next:\n  fem-pickle run {case} --out {directory / 'out'}")
    return 0


def check(case: Path, method: str | None, overrides: Words) -> int:
    """Read and set up a case without running it, and print what was understood."""
    loaded = case_of(inputs := _read(case, overrides, method))
    with set_up(loaded) as (problem, context, plan):
        check_mesh(loaded.problem, context.journal)
        _say(text.describe_case(inputs.problem, problem, plan, loaded.predictions))
    _warn(context.journal.warnings)
    return 0


def run(
    case: Path,
    out: Path,
    method: str | None,
    overrides: Words,
    no_report: bool,
    resume: bool,
    prepared: Path | None,
    progress: bool,
) -> int:
    """Invert a case, save the results in `out`, and print a summary."""
    with showing_progress(progress) as update:
        inputs = _read(case, overrides, method)
        _check_results_folder(inputs, out, not no_report, forward=False)
        estimate = case_of(inputs).run(
            prepared=prepared, checkpoint=out, resume=resume, progress=update
        )
        if update:
            update("writing", 0, None)
        estimate.save(out, report=not no_report)
    _warn(estimate.warnings)
    _say(text.describe_estimate(estimate.summary, out, not no_report))
    return 0 if estimate.converged else NOT_CONVERGED


def forward(
    case: Path, field: Path | None, out: Path, column: str | None, overrides: Words, no_report: bool
) -> int:
    """Solve a case for a given log_k, save the results, and print the water budget."""
    inputs = read_case(case, parse_overrides(overrides or ()), COMM, forward=True)
    problem, columns = inputs.problem, _field_for(inputs, field, column, out)
    if "unexplained" in columns:
        problem = problem.with_unexplained(columns["unexplained"])
    log_k = columns["log_k"]
    _check_results_folder(inputs, out, not no_report, forward=True)
    outcome = solve_forward(problem, log_k, inputs.reference, inputs.notes, inputs.predictions)
    save_outcome(outcome, out, not no_report)
    _warn(outcome.summary["warnings"])
    _say(text.describe_forward(outcome.summary, out))
    return 0


def compare(case: Path, out: Path, methods: str | None, overrides: Words, progress: bool) -> int:
    """Invert a case by several methods, and write compare.csv and compare.png."""
    names = [name for name in METHODS if name not in ("pinn", "uniform")]
    if methods is not None:
        names = list(dict.fromkeys(name.strip() for name in methods.split(",")))
    for name in names:
        if name not in METHODS:
            raise InputError(f"--methods: '{name}' is not known. {suggest_name(name, METHODS)}")
    inputs = _read(case, overrides, names[0])
    on_root(COMM, lambda: check_folder(out, "compare", ["compare.csv", "compare.png"]))
    cases = {name: _estimate_only(inputs, name) for name in names}
    for each in cases.values():
        with set_up(each) as (problem, _, _):  # every method may refuse before any has run
            model = problem.model
    if not inputs.problem.is_in_time:  # the solver's shared analysis should count against no method
        model.simulate(model.parameters.join(problem.levels))
    rows, warnings = [], list[str]()
    with showing_progress(progress) as update:
        for name in names:
            report_stage = update and (
                lambda stage, *done, name=name: update(f"{name}: {stage}", *done)
            )
            outcome = cases[name].run(progress=report_stage)._outcome
            rows += rows_of(outcome)
            warnings += outcome.summary["warnings"]

    def write(staging: Path) -> None:
        from fem_pickle.report.comparison import draw_comparison

        results.write_rows(staging / "compare.csv", COLUMNS, [row.figures for row in rows])
        draw_comparison(rows, outcome, staging / "compare.png")

    with replacing(out, "compare", COMM) as staging:
        on_root(COMM, lambda: write(staging))
    _warn(list(dict.fromkeys(warnings)))
    _say(text.table(COLUMNS, [row.figures for row in rows]))
    _say(f"Wrote {out / 'compare.csv'} and {out / 'compare.png'}")
    return 0 if all(row.converged for row in rows) else NOT_CONVERGED


def suggest(
    case: Path,
    out: Path,
    count: int,
    quantity: Literal["u", "log_k"],
    candidates: Path | None,
    std: float | None,
    experiment: str | None,
    prediction: str | None,
    overrides: Words,
    progress: bool,
) -> int:
    """Find where new measurements would reduce the variance most, and write a table and a map."""
    # Every method's suggestions rest on the posterior at this estimate.
    inputs = _read(case, overrides, "ckle-map")
    problem, points, names = inputs.problem, None, None
    problem.state_of(experiment)
    if prediction is not None:
        require_prediction(prediction, [each.name for each in inputs.keys.prediction])
    on_root(COMM, lambda: check_folder(out, "suggest", ["suggestions.csv", "suggestions.png"]))
    if candidates is not None:
        reader = inputs.tables(Path())
        keys = TableKeys(file=str(candidates))
        table, points = on_root(COMM, lambda: reader.read(keys, [], optional_texts=["name"]))
        locate_candidates(problem, points, RowLabels(table))
        names = table.texts.get("name")
    with showing_progress(progress) as update:
        estimate = replace(_estimate_only(inputs, "ckle-map"), reference=None).run(progress=update)
        found = estimate.suggest(
            count,
            quantity,
            candidates=points,
            names=names,
            std=std,
            experiment=experiment,
            prediction=prediction,
        )

    def write(staging: Path) -> None:
        from fem_pickle.report.suggestions import draw_suggestions

        results.write_suggestions(staging / "suggestions.csv", found, problem)
        draw_suggestions(found, estimate._outcome, points, staging / "suggestions.png")

    with replacing(out, "suggest", COMM) as staging:
        on_root(COMM, lambda: write(staging))
    _warn(estimate.warnings)
    _say(text.describe_suggestions(found, problem))
    _say(f"Wrote {out / 'suggestions.csv'} and {out / 'suggestions.png'}")
    return 0 if estimate.converged else NOT_CONVERGED


def prepare(case: Path, out: Path, overrides: Words, progress: bool) -> int:
    """Compute PICKLE's prior and ensemble, and save them for `run --prepared`."""
    started = time.perf_counter()
    with showing_progress(progress) as update:
        warnings = case_of(_read(case, overrides, "pickle")).prepare(out, update)
    _warn(warnings)
    _say(f"Prepared in {time.perf_counter() - started:.1f} s. Reuse it with: run --prepared {out}")
    return 0


def _read(case: Path, overrides: Words, method: str | None) -> CaseInputs:
    """Read a case, with the --set and --method arguments applied."""
    return read_case(
        case, parse_overrides(overrides or ()) | ({"method": method} if method else {}), COMM
    )


def _field_for(
    inputs: CaseInputs, field: Path | None, column: str | None, out: Path
) -> dict[str, Floats]:
    """Return the log_k of a forward solve, and any unexplained inflow that comes with it.

    --field gives a table of cells or one number. The default is MODFLOW's K, or else prior.mean.
    """
    if field is None and np.ndim(inputs.problem.base_log_k):
        return {"log_k": inputs.problem.values(inputs.problem.base_log_k)}
    if field is None:
        if inputs.keys.prior.mean is None:
            raise InputError("Nothing gives log_k. Add --field with a table of cells or a number.")
        return {"log_k": inputs.problem.values(inputs.keys.prior.mean)}
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", str(field)) and not field.exists():
        return {"log_k": inputs.problem.values(float(str(field)))}
    keys = TableKeys(file=str(field), columns={"log_k": column} if column else {})
    # A realisation's inflow has its number: log_k_3 goes with unexplained_3.
    own = re.fullmatch(r"log_k(_\d+|)", column or "log_k")
    columns = inputs.read_cells(Path(), keys, [f"unexplained{own[1]}"] if own else [])
    columns = {name if name == "log_k" else "unexplained": each for name, each in columns.items()}
    if field.resolve().parent == out.resolve() and field.name in results.CELL_TABLES:
        raise InputError(f"The results would replace {field} itself. Choose another --out.")
    return columns


def _estimate_only(inputs: CaseInputs, method: str) -> Case:
    """Return the case with this method, and without cross-validation or a posterior ensemble."""
    settings = inputs.keys.settings_of(method)
    return replace(case_of(inputs), method=settings, folds=0, realisations=0, members=0)


def _check_results_folder(inputs: CaseInputs, out: Path, report: bool, forward: bool) -> None:
    """Refuse, before the run, a folder to which the results could not be written."""
    on_root(COMM, lambda: inputs.problem.check_output(out))
    names = files_of(inputs.keys, inputs.problem, out, report, forward)
    on_root(COMM, lambda: check_folder(out, "results", names))


def _say(message: str, stream: Any = None) -> None:
    """Print a message on the root rank only."""
    if COMM.rank == 0:
        print(message, file=stream, flush=True)


def _warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        _say(f"Warning: {warning}", sys.stderr)
