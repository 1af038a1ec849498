"""Build the `Outcome` of an inversion, with the content of summary.json."""

import platform
import sys
import time
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.version import __version__
from fem_pickle.inversion.posterior.diagnostics import diagnose
from fem_pickle.inversion.posterior.quantiles import normal_reach
from fem_pickle.inversion.posterior.validation import WellFit, rms
from fem_pickle.inversion.result import Inversion
from fem_pickle.io.results.outcome import Outcome, Reference, TransientStates, with_run
from fem_pickle.io.results.parameters import estimated_parameters
from fem_pickle.io.results.verdict import verdict
from fem_pickle.models.observations.data import FIRST_EXPRESSION, Readings
from fem_pickle.models.problem import Problem
from fem_pickle.models.spaces import Cells
from fem_pickle.numerics.cores import threads

SUMMARY_FORMAT = 1


def outcome_of(
    problem: Problem, inversion: Inversion, mesh: dict[str, Any], reference: Reference | None
) -> Outcome:
    """Return the outcome of an inversion. Collective.

    `mesh` is the summary's entry of that name. The reference field is first read here, after the
    estimate is complete, and only to score it.
    """
    data, context, plan, fit = inversion.problem, inversion.context, inversion.plan, inversion.fit
    journal, entries = context.journal, data.cells.entries_by_name
    u = _in_cells(problem, inversion.states)
    wells = _by_quantity(problem, data.cells, inversion.wells)
    components = _read_components(problem, inversion.wells["u"].samples)
    wells["u"] = wells["u"].with_interpolation(components)
    how = inversion.validated_by
    base, error = problem.base_log_k, inversion.model_error
    log_k = fit.log_k + base
    unrefined, u_std = (
        None,
        None if fit.u_std is None else np.abs(_in_cells(problem, fit.u_std, True)),
    )
    if fit.unrefined is not None:
        first_u, first_wells = inversion.simulate(fit.unrefined)
        first_wells = _by_quantity(
            problem,
            data.cells,
            {
                name: replace(
                    well, flagged=inversion.wells[name].flagged, used=inversion.wells[name].used
                )
                for name, well in first_wells.items()
            },
        )
        misfit = {name: well.misfit() for name, well in first_wells.items()}
        figures = {**fit.unrefined.cost, "converged": fit.unrefined.converged, "misfit": misfit}
        unrefined = Outcome(
            problem,
            fit.unrefined.log_k + base,
            _in_cells(problem, first_u),
            figures,
            wells=first_wells,
        )
    drawn = (
        None
        if inversion.realisations is None
        else data.parameters.split(inversion.realisations)[0] + base
    )
    seconds, solves = {"total": journal.elapsed(), **journal.seconds}, dict(journal.solves)
    if not fit.converged:
        journal.warn(
            f"{inversion.method.name} did not converge, so this estimate is not its minimum. Give "
            "the samples realistic errors (std), check the boundaries and sources, or raise "
            "max_steps."
        )

    settings = {
        "seed": context.seed,
        "prior": dict(inversion.prior.resolved) if inversion.method.uses_prior else None,
        inversion.method.name: _resolved(inversion),
        "solver": problem.describe_solver(),
        "uncertainty": {
            "std": context.uncertainty,
            "realisations": plan.realisations,
            "members": plan.members,
            "level": context.level,
        },
        "observations": {
            "errors": "auto" if inversion.stated.fits_errors else "given",
            "read": "cells" if inversion.noise.at_centres else "points",
        },
        "validation": {"folds": plan.folds},
    }
    warnings = list(journal.warnings)
    summary: dict[str, Any] = header(problem, inversion.method.name) | {
        "converged": bool(fit.converged),
        "warnings": warnings,
        "seconds": seconds,
        "pde_solves": {"total": sum(solves.values()), **solves},
        "mesh": mesh,
        "fields": {name: len(own) for name, own in entries.items()},
        "observations": {name: len(well.samples) for name, well in wells.items()},
        "settings": settings,
        "misfit": {name: well.misfit() for name, well in wells.items()},
        "validation": how
        and {"method": how, **{name: well.cross_validation() for name, well in wells.items()}},
        "diagnostics": diagnose(wells, components),
        "flagged": [
            str(n) for well in wells.values() for n in well.samples.where(well.flagged).called
        ],
        "unrefined": unrefined and unrefined.summary,
        "fitted_errors": _fitted_errors(inversion),
        "model_error": error and error.summary,
        "intervals": inversion.intervals,
        "parameters": estimated_parameters(inversion),
        "predictions": [
            asdict(each) | {"advice": inversion.advice.get(each.name)}
            for each in inversion.predictions
        ],
        "contradictions": [each.summary() for each in inversion.contradictions],
    }
    summary["verdict"] = verdict(summary, inversion.doubts, problem.words)
    if reference is not None:
        kriged = inversion.kriged()
        summary["errors"] = errors(log_k, u[0], reference, entries)
        summary["errors"]["kriging"] = errors(
            kriged.log_k + base,
            _in_cells(problem, data.simulate(kriged.values).states)[0],
            reference,
            entries,
        )
        for name, own in entries.items():
            unsampled = np.setdiff1d(own, data.log_k.places)
            if fit.log_k_std is not None and len(unsampled):
                misses, stds = (log_k - reference.log_k)[unsampled], fit.log_k_std[unsampled]
                summary["errors"][name] |= _coverage(misses, stds, context.level)
        if u_std is not None and reference.u is not None:
            is_free = u_std[0] > 1e-9 * u_std[0].max()
            misses, stds = (u[0] - reference.u)[is_free], u_std[0][is_free]
            summary["errors"]["u"] |= _coverage(misses, stds, context.level)
        if fit.starts is not None and reference.log_k.any():
            each = [errors(y, u[0], reference)["log_k"]["relative_l2"] for y in fit.starts]
            summary["errors"]["starts"] = {"mean": float(np.mean(each)), "std": float(np.std(each))}
        if unrefined is not None:
            unrefined.summary["errors"] = errors(
                unrefined.log_k, unrefined.u[0], reference, entries
            )
    summary |= {"history": fit.history, "spectra": fit.spectra}
    times, probability = data.states.output_times, fit.probability
    if probability is not None:
        probability = next(iter(problem.fields_in_cells(probability).values()))
    outcome = Outcome(
        problem,
        log_k,
        u,
        summary,
        fit.log_k_std,
        u_std,
        probability,
        wells,
        reference,
        unrefined,
        drawn,
        _components(problem, inversion.states, fit.u_std),
        components,
        None if times is None else _through_time(problem, times, inversion.states),
        inversion.further_fields(fit.values),
        besides_log_k={} if drawn is None else inversion.besides_log_k(inversion.draw(len(drawn))),
        write_model=partial(
            problem.write_model,
            model=inversion.stated.model,
            values=fit.values,
            drawn=inversion.realisations,
        ),
        unknowns=data.cells if data.cells.fields else None,
    )
    return _with_whole_run(outcome, inversion)


def _with_whole_run(outcome: Outcome, inversion: Inversion) -> Outcome:
    """Add the model's warnings on single observations, and any run beyond the last of them."""
    stated, values, asked = inversion.stated, inversion.fit.values, inversion.plan.questions
    started, summary = time.perf_counter(), outcome.summary
    if asked:
        summary["warnings"] += asked.model.observation_warnings(values, asked.names)
    summary["warnings"] += stated.model.observation_warnings(values, list(stated.readings.names))
    if (run := outcome.problem.calibrated_run(stated.model, values)) is None:
        return outcome
    summary["warnings"] += run.warnings
    summary["mesh"]["time_of_u"] = run.time_of_u
    summary["seconds"]["whole run"] = spent = time.perf_counter() - started
    summary["seconds"]["total"] += spent
    return replace(with_run(outcome, run), u=np.where(run.is_wet, outcome.u, np.nan))


def errors(
    log_k: Floats, u: Floats, reference: Reference, entries: Mapping[str, Ints] | None = None
) -> dict[str, Any]:
    """Return the error norms of each field and of u against the reference.

    `entries` has the indices of each field in `log_k`. Each value counts once.
    """

    def norms(field: Floats, truth: Floats) -> dict[str, float | None]:
        relative = {
            f"relative_l{p}": float(np.linalg.norm(field - truth, p) / np.linalg.norm(truth, p))
            if truth.any()
            else None
            for p in (2, 1)
        }
        return {"rmse": rms(field - truth), **relative, "max": float(np.abs(field - truth).max())}

    entries = entries or {"log_k": np.arange(len(log_k))}
    found = {name: norms(log_k[own], reference.log_k[own]) for name, own in entries.items()}
    return found if reference.u is None else found | {"u": norms(u, reference.u)}


def _coverage(misses: Floats, stds: Floats, level: float) -> dict[str, float]:
    """Return the share of the errors that lie within the bands, at the run's level and at 95%."""
    reaches = {"coverage": normal_reach(level), "coverage_95": 1.96}
    return {key: float(np.mean(np.abs(misses) <= each * stds)) for key, each in reaches.items()}


def header(problem: Problem, method: str) -> dict[str, Any]:
    """Return the entries that every summary starts with: format, method, units and versions."""
    libraries = ("dolfinx", "mpi4py", "numpy", "scipy", "numba", "GPy", "jax")
    versions = {name: sys.modules[name].__version__ for name in libraries if name in sys.modules}
    return {
        "format": SUMMARY_FORMAT,
        "method": method,
        "units": problem.units and problem.units.labels(problem.dim),
        "ranks": problem.comm.size,
        "threads": threads(),
        "versions": {
            "fem_pickle": __version__,
            "python": platform.python_version(),
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
            "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
            "mpi": " ".join(MPI.Get_library_version().splitlines()[0].split()),
            **versions,
        },
    }


def _resolved(inversion: Inversion) -> dict[str, Any]:
    """Return the method's settings, with the values that the run chose for itself."""
    settings = inversion.plan.settings
    is_used = isinstance(settings, inversion.method.settings)
    return (settings.model_dump(mode="json") if is_used else {}) | inversion.fit.details


def _in_cells(problem: Problem, states: Floats, are_stds: bool = False) -> Floats:
    """Return u in the cells, of shape (states, cells). A vector u gives its length."""
    found = problem.std_in_cells(states) if are_stds else problem.in_cells(states)
    found = found.reshape(len(states), -1, len(problem.centroids))
    return found[:, 0] if found.shape[1] == 1 else np.linalg.norm(found, axis=1)


def _through_time(problem: Problem, times: Floats, states: Floats) -> TransientStates:
    """Return u in the cells at each output time. A vector u gives its length and its components."""
    found = problem.through_time(states).reshape(
        len(states), len(times), -1, len(problem.centroids)
    )
    if found.shape[2] == 1:
        return TransientStates(times, found[:, :, 0])
    components = {f"u_{n}": found[:, :, n] for n in range(found.shape[2])}
    return TransientStates(times, np.linalg.norm(found, axis=2), components)


def _components(problem: Problem, states: Floats, stds: Floats | None) -> dict[str, Floats]:
    """Return each component of a vector u in the cells, by column name. A scalar has none."""
    if (count := problem.components or 1) == 1:
        return {}
    given = {"u": problem.in_cells(states)}
    given |= {} if stds is None else {"u_std": problem.std_in_cells(stds)}
    ends = ["", *(f":{name}" for name in problem.experiments)]
    return {
        f"{name}_{n % count}{ends[n // count]}": row
        for name, rows in given.items()
        for n, row in enumerate(rows)
    }


def _read_components(problem: Problem, readings: Readings) -> Ints | None:
    """Return the component that each point observation measures, unless all are of a scalar u.

    Expressions are counted on from the components, in the order of their first use.
    """
    found, count = readings.components[readings.places >= 0], problem.components or 1
    for n, each in enumerate(dict.fromkeys(found[found >= FIRST_EXPRESSION].tolist()), count):
        found = np.where(found == each, n, found)
    return found if count > 1 or found.any() else None


def _by_quantity(
    problem: Problem, unknowns: Cells, wells: dict[str, WellFit]
) -> dict[str, WellFit]:
    """Return the fit of each field, of "u" and of any "flow", with cells as the samples' places."""
    heads, is_flow = wells["u"], wells["u"].samples.places < 0
    if problem.nodes is not None:
        cells = np.where(is_flow, -1, problem.nodes.cells_of_entries[heads.samples.places])
        heads = replace(heads, samples=replace(heads.samples, places=cells))
    base = np.broadcast_to(problem.base_log_k, len(unknowns))
    samples = _as_given(problem, wells["log_k"], base[wells["log_k"].samples.places])
    heads = _as_given(problem, heads, 0.0)
    flows = {"flow": heads.where(is_flow)} if is_flow.any() else {}
    fields = {
        name: samples.where(np.isin(samples.samples.places, own))
        for name, own in unknowns.entries_by_name.items()
    }
    for name, well in fields.items() if unknowns.fields else ():
        cells = problem.locate(well.samples.points, list(well.samples.names))
        fields[name] = replace(well, samples=replace(well.samples, places=cells))
    return fields | {"u": heads.where(~is_flow)} | flows


def _as_given(problem: Problem, well: WellFit, base: Floats | float) -> WellFit:
    """Return a fit at the user's coordinates, with the `base` of its values added back."""

    def shifted(values: Floats | None) -> Floats | None:
        return None if values is None else values + base

    samples = well.samples
    points = problem.from_prior(samples.points, samples.places)
    return replace(
        well,
        samples=replace(samples, points=points, values=samples.values + base),
        simulated=well.simulated + base,
        held_out=shifted(well.held_out),
        held_out_kriging=shifted(well.held_out_kriging),
    )


def _fitted_errors(inversion: Inversion) -> dict[str, float]:
    """Return the summary's `fitted_errors`: the std that the fit added to the stated errors.

    "u" is the median over point observations that are not outliers. "u_per_fall" is the
    representation error, as a multiple of the head difference across a cell.
    """
    noise = inversion.noise
    kept = (inversion.problem.readings.places >= 0) & (noise.reading_misses == 0)
    added = np.broadcast_to(
        noise.of_readings / noise.repeats + np.square(noise.shared).sum(axis=1), len(kept)
    )[kept]
    return {
        **dict.fromkeys(inversion.problem.cells.entries_by_name, noise.sample),
        "u": float(np.sqrt(np.median(added))) if len(added) else 0.0,
        "u_constant": noise.constant,
        "u_per_fall": noise.within_cell,
    }
