"""Build the `Outcome` of an inversion or a forward solve, with the content of summary.json."""

import platform
import sys
import time
from dataclasses import asdict, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.version import __version__
from fem_pickle.inversion.posterior.predictions import estimate_numbers
from fem_pickle.inversion.posterior.validation import WellFit, rms
from fem_pickle.inversion.result import Inversion
from fem_pickle.io.results.outcome import Outcome, Reference, TransientStates
from fem_pickle.io.results.verdict import verdict
from fem_pickle.models.flow.diffusion import MOST_FLOW_ERROR, Diffusion
from fem_pickle.models.on_mesh import MeshProblem
from fem_pickle.models.problem import Problem
from fem_pickle.numerics.cores import threads

SUMMARY_FORMAT = 1
# Beyond this error of the linear patch test, the scheme's own error can rival the heads'.
_PATCH_LIMIT = 0.01


def outcome_of(
    problem: Problem, inversion: Inversion, mesh: dict[str, Any], reference: Reference | None
) -> Outcome:
    """Return the outcome of an inversion. Collective.

    `mesh` is the summary's entry of that name. The reference field is first read here, after the
    estimate is complete, and only to score it.
    """
    data, context, plan, fit = inversion.problem, inversion.context, inversion.plan, inversion.fit
    journal, u, wells, how = (
        context.journal,
        _in_cells(problem, inversion.states),
        _by_quantity(problem, inversion.wells),
        inversion.validated_by,
    )
    base = problem.base_log_k
    log_k = fit.log_k + base
    unrefined, u_std = None, None if fit.u_std is None else np.abs(_in_cells(problem, fit.u_std))
    if fit.unrefined is not None:
        first_u, first_wells = inversion.simulate(fit.unrefined)
        first_wells = _by_quantity(
            problem,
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
        "uncertainty": {"std": context.uncertainty, "realisations": plan.realisations},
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
        "observations": {name: len(well.samples) for name, well in wells.items()},
        "settings": settings,
        "misfit": {name: well.misfit() for name, well in wells.items()},
        "validation": how
        and {"method": how, **{name: well.cross_validation() for name, well in wells.items()}},
        "flagged": [
            str(n) for well in wells.values() for n in well.samples.where(well.flagged).called
        ],
        "unrefined": unrefined and unrefined.summary,
        "fitted_errors": _fitted_errors(inversion),
        "parameters": _parameters(inversion),
        "predictions": [
            asdict(each) | {"advice": inversion.advice.get(each.name)}
            for each in inversion.predictions
        ],
        "contradictions": [each.summary() for each in inversion.contradictions],
    }
    summary["verdict"] = verdict(summary, inversion.doubts)
    if reference is not None:
        unsampled = np.setdiff1d(np.arange(len(fit.log_k)), data.log_k.places)
        kriged = inversion.kriged()
        summary["errors"] = errors(log_k, u[0], reference)
        summary["errors"]["kriging"] = errors(
            kriged.log_k + base,
            _in_cells(problem, data.simulate(kriged.values).states)[0],
            reference,
        )
        if fit.log_k_std is not None and len(unsampled):
            inside = np.abs(log_k - reference.log_k) <= 1.96 * fit.log_k_std
            summary["errors"]["log_k"]["coverage_95"] = float(inside[unsampled].mean())
        if u_std is not None and reference.u is not None:
            inside = np.abs(u[0] - reference.u) <= 1.96 * u_std[0]
            summary["errors"]["u"]["coverage_95"] = float(
                inside[u_std[0] > 1e-9 * u_std[0].max()].mean()
            )
        if fit.starts is not None and reference.log_k.any():
            each = [errors(y, u[0], reference)["log_k"]["relative_l2"] for y in fit.starts]
            summary["errors"]["starts"] = {"mean": float(np.mean(each)), "std": float(np.std(each))}
        if unrefined is not None:
            unrefined.summary["errors"] = errors(unrefined.log_k, unrefined.u[0], reference)
    summary |= {"history": fit.history, "spectra": fit.spectra}
    return Outcome(
        problem,
        log_k,
        u,
        summary,
        fit.log_k_std,
        u_std,
        fit.probability,
        wells,
        reference,
        unrefined,
        drawn,
        _components(problem, {"u": inversion.states, "u_std": fit.u_std}),
        _read_components(problem, inversion.wells["u"].samples.places),
        transient_states(data.states.moments, inversion.states),
        data.model.further_fields(fit.values),
    )


def transient_states(times: Floats | None, states: Floats) -> TransientStates | None:
    """Split states of shape (states, times * cells) by output time. Return None if steady."""
    if times is None:
        return None
    return TransientStates(times, states.reshape(len(states), len(times), -1))


def solve_forward(
    problem: Diffusion, log_k: Floats, reference: Reference | None, notes: list[str]
) -> Outcome:
    """Solve steady flow for a given log_k, with the water budget of each state. Collective."""
    started = time.perf_counter()
    u = problem.solve_states(log_k)
    budgets = [problem.budget(u, log_k, state) for state in range(len(u))]
    return forward_outcome(problem, log_k, u, budgets, reference, notes, started)


def forward_outcome(
    problem: MeshProblem,
    log_k: Floats,
    u: Floats,
    budgets: list[dict[str, object]],
    reference: Reference | None,
    notes: list[str],
    started: float,
) -> Outcome:
    """Return the outcome of a forward solve that began at `started`, by `perf_counter`."""
    summary = header(problem, "forward") | {
        "converged": True,
        "warnings": [*notes, *mesh_warnings(problem)],
        "seconds": {"total": time.perf_counter() - started},
        "mesh": describe_mesh(problem),
        "settings": {"solver": problem.describe_solver()},
        "budget": budgets[0],
        "experiment_budgets": dict(zip(problem.experiments, budgets[1:], strict=True)),
    }
    if reference is not None:
        summary["errors"] = errors(log_k, u[0], reference)
    return Outcome(problem, log_k, u, summary, reference=reference)


def errors(log_k: Floats, u: Floats, reference: Reference) -> dict[str, Any]:
    """Return the error norms of log_k and u against the reference. Each cell counts once."""

    def norms(field: Floats, truth: Floats) -> dict[str, float | None]:
        relative = {
            f"relative_l{p}": float(np.linalg.norm(field - truth, p) / np.linalg.norm(truth, p))
            if truth.any()
            else None
            for p in (2, 1)
        }
        return {"rmse": rms(field - truth), **relative, "max": float(np.abs(field - truth).max())}

    found = {"log_k": norms(log_k, reference.log_k)}
    return found if reference.u is None else found | {"u": norms(u, reference.u)}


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


def describe_mesh(problem: MeshProblem) -> dict[str, Any]:
    """Return the summary's `mesh` entry, with the result of any patch test. Collective."""
    grid, scheme = problem.grid, dict[str, Any](scheme="form", patch_test=None, flow_error=None)
    if isinstance(problem, Diffusion):
        skew = problem.skew
        scheme = {
            "scheme": problem.scheme,
            "patch_test": skew.head_error,
            "flow_error": skew.flow_error,
        }
    return {
        "cells": grid.n_cells,
        "cell_type": grid.cell_type,
        "lower": grid.points.min(axis=0).tolist(),
        "upper": grid.points.max(axis=0).tolist(),
        **scheme,
    }


def mesh_warnings(problem: Problem) -> list[str]:
    """Return warnings about the mesh and its conditions, such as skewed cells."""
    notes = list(problem.notes)
    if not isinstance(problem, Diffusion):
        return notes
    skew = problem.skew
    off = f"The cells are skewed: two-point fluxes miss the flow by {skew.flow_error:.0%}"
    if problem.scheme == "elements" and problem.scheme_asked == "auto":
        notes.append(f"{off}, so linear elements are used. Set mesh.scheme to choose for yourself.")
    elif (
        problem.scheme == "two-point"
        and problem.well_field is None
        and (skew.head_error > _PATCH_LIMIT or skew.flow_error > MOST_FLOW_ERROR)
    ):
        notes.append(
            f"{off} and a linear u by {skew.head_error:.1%} of its spread, and refining does not "
            'cure that. Set mesh.scheme = "elements", or use rectangles, bricks or Delaunay '
            "triangles."
        )
    for term in [*problem.terms, *(term for terms in problem.experiment_terms for term in terms)]:
        if term.kind == "well" and problem.fixed[term.cells].any():
            notes.append(f"{term.label}: a well in a fixed cell has no effect on u.")
    return notes


def _resolved(inversion: Inversion) -> dict[str, Any]:
    """Return the method's settings, with the values that the run chose for itself."""
    settings = inversion.plan.settings
    is_used = isinstance(settings, inversion.method.settings)
    return (settings.model_dump(mode="json") if is_used else {}) | inversion.fit.details


def _in_cells(problem: Problem, states: Floats) -> Floats:
    """Return u in the cells, of shape (states, cells). A vector u gives its length."""
    found = problem.in_cells(states)
    return found if len(found) == len(states) else np.linalg.norm(found, axis=0)[None]


def _components(problem: Problem, states: dict[str, Floats | None]) -> dict[str, Floats]:
    """Return each component of a vector u in the cells, by column name. A scalar has none."""
    if problem.nodes is None or problem.nodes.components == 1:
        return {}
    given = {name: problem.in_cells(each) for name, each in states.items() if each is not None}
    return {f"{name}_{n}": row for name, rows in given.items() for n, row in enumerate(rows)}


def _read_components(problem: Problem, places: Ints) -> Ints | None:
    """Return the component that each point observation of a vector u measures."""
    if problem.nodes is None or problem.nodes.components == 1:
        return None
    return places[places >= 0] % problem.nodes.components


def _by_quantity(problem: Problem, wells: dict[str, WellFit]) -> dict[str, WellFit]:
    """Split the fit of "u" into point observations, placed in cells, and "flow"."""
    samples = wells["u"].samples
    is_flow = samples.places < 0
    if problem.nodes is not None:
        cells = np.where(is_flow, -1, problem.nodes.cells_of_entries[samples.places])
        wells = wells | {"u": replace(wells["u"], samples=replace(samples, places=cells))}
    flows = {"flow": wells["u"].where(is_flow)} if is_flow.any() else {}
    return wells | {"u": wells["u"].where(~is_flow)} | flows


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
        "log_k": noise.sample,
        "u": float(np.sqrt(np.median(added))) if len(added) else 0.0,
        "u_constant": noise.constant,
        "u_per_fall": noise.within_cell,
    }


def _parameters(inversion: Inversion) -> list[dict[str, Any]]:
    """Return the summary's `parameters`: each scalar's posterior and prior interval.

    Scalars that describe the field, such as a homogeneous k, have no prior interval.
    """
    numbers = inversion.problem.parameters.numbers
    before = estimate_numbers(numbers, np.zeros(len(numbers)), np.ones(len(numbers)))
    priors = {
        each.name: {"prior_value": each.value, "prior_low": each.low, "prior_high": each.high}
        for each in before
    }
    meanings = {number.name: number.meaning for number in numbers}
    none = dict.fromkeys(("prior_value", "prior_low", "prior_high"))
    return [
        asdict(each) | {"meaning": meanings.get(each.name, "value")} | priors.get(each.name, none)
        for each in inversion.numbers
    ]
