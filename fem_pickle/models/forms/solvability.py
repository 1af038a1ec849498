"""A system is checked for a unique solution in every load case, once any null space is fixed."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError, SolveError
from fem_pickle.grid.nodes import Nodes
from fem_pickle.models.forms.load_cases import LoadCase
from fem_pickle.models.forms.null_space import NULL, NullSpace, find_null_vectors
from fem_pickle.models.forms.state_space import nodal_components
from fem_pickle.models.forms.system import FormAt, FormSystem
from fem_pickle.models.solvers.lu import equilibration

# Interpolation and quadrature may leave this share of the loads unbalanced, and round-off that one.
_MOST_IMBALANCE, _ROUND_OFF = 0.01, 1e-6


def make_solvable(system: FormSystem, nodes: Nodes, zero_mean: ufl.Measure | None) -> None:
    """Give a system its null space, and refuse one that has no unique solution. Collective."""
    comm, rest = system.solvers.comm, system.at_rest()
    # A field that is not under an exponential may make the matrix singular at zero.
    trials = [system.parameter_map.neutral() for _ in range(2)]
    trials[1][: system.parameter_map.cells] = 1
    firsts = {system.matrix_key(case): case for own in system.cases[::-1] for case in own[:1]}
    cases = list(firsts.values())[::-1]

    def first_singular() -> LoadCase | None:
        for case in cases:
            if not comm.bcast(any(_is_regular(FormAt(system, each, case)) for each in trials)):
                return case
        return None

    if (singular := first_singular()) is not None:
        # The null space must be that of all parameters and states, so these are uneven.
        uneven = trials[1] + 0.1 * np.cos(np.arange(len(rest.mapped)) ** 2.0)
        u = system.initial + 0.01 * np.sin(np.arange(len(nodes)) ** 2.0)
        matrices = [FormAt(system, uneven, case).matrix(u) for case in cases]
        if all(np.isfinite(each.data).all() for each in matrices):
            basis = comm.bcast(find_null_vectors(matrices[0], *nodal_components(nodes)))
            is_shared = all(_is_null(each, basis) for m in matrices for each in (m, m.T))
            if basis.shape[1] and comm.bcast(is_shared):
                weights = _weights(system, basis, ufl.dx if zero_mean is None else zero_mean)
                system.null_space = comm.bcast(NullSpace.of(basis, weights, matrices[0]))
                system.kept.clear()
                singular = first_singular()
        if singular is not None:
            is_linear = system.form.is_linear
            raise InputError(
                f"The form leaves u undetermined{singular.label}: its derivative by u is singular. "
                "Add a Dirichlet condition to `bcs` or a term that fixes u, and in a mixed space "
                "check that the elements are stable together."
                + " If that holds only where u is zero, give `initial`." * (not is_linear)
                + " The constants' own values must give a solvable problem too."
                * (len(system.cases) > 1 and not singular.label)
            )
        assert system.null_space is not None
        spread = _weights(system, basis := system.null_space.basis, ufl.dx)
        shapes = spread @ np.linalg.inv(basis.T @ spread), trials[1], uneven
        system.cases = [[_balanced(system, case, *shapes) for case in own] for own in system.cases]
    elif zero_mean is not None:
        raise InputError("The form and `bcs` fix the level of u themselves. Remove zero_mean.")


def _is_regular(at: FormAt) -> bool:
    """Round-off may let a singular matrix factor, but not undo its own product."""
    u = at.system.initial
    try:
        with np.errstate(all="ignore"):
            matrix, trial = at.by_state(u), np.cos(np.arange(len(u)))
            scales = equilibration(at.matrix(u))
            found = at.factor(u).apply((matrix @ (scales * trial))[None])[0]
        return bool(np.abs(found / scales - trial).max() < 1e-4)
    except SolveError:
        return False


def _is_null(matrix: Floats, basis: Floats) -> bool:
    sizes = np.linalg.norm(abs(matrix) @ np.abs(basis), axis=0)
    return bool((np.linalg.norm(matrix @ basis, axis=0) <= 10 * NULL * sizes).all())


def _weights(system: FormSystem, basis: Floats, measure: ufl.Measure) -> Floats:
    """Return the integral of each null vector times each basis function."""
    replica, space = system.unknowns.replica, system.unknowns.u.function_space
    vector = system.unknowns.u
    copied = replica.copy_of(vector)
    form = replica.form(
        ufl.inner(vector, ufl.TestFunction(space)) * measure, [copied.function_space]
    )
    weights = np.empty(basis.shape)
    for column, each in zip(weights.T, basis.T, strict=True):
        copied.x.array[:] = each
        column[:] = fem.assemble_vector(form).array * ~system.held
    if np.linalg.matrix_rank(basis.T @ weights) < basis.shape[1]:
        raise InputError("zero_mean covers too little to fix u. Give a larger part, or ufl.dx.")
    return weights


def _balanced(
    system: FormSystem, case: LoadCase, spread: Floats, even: Floats, uneven: Floats
) -> LoadCase:
    """Return a case less its slight imbalance, in the shape `spread`. Refuse a greater one."""
    assert system.null_space is not None
    basis, comm = system.null_space.basis, system.solvers.comm
    at = FormAt(system, even, case)
    first, second = (each.imbalance(system.initial) for each in (at, FormAt(system, uneven, case)))
    with at.assembling(u := at.lifted(system.initial)):
        terms = abs(system.form.by_state()) @ np.abs(u)  # where nothing loads u, round-off is left
    loads = ((np.abs(first) + np.abs(second)) / 2 + _ROUND_OFF * terms) @ basis.any(axis=1)
    sizes = max(loads, 1e-300) * np.abs(basis).max(axis=0)
    share, change = comm.bcast([np.abs(r @ basis / sizes).max() for r in (first, second - first)])
    opening = f"The form fixes u only up to a constant or a rigid motion{case.label}"
    if not change < 1e-8:
        raise InputError(
            f"{opening}, so its loads must balance, but their sum depends on what is estimated. "
            "Add a Dirichlet condition to `bcs`, or a term that takes up the rest."
        )
    if not share < _MOST_IMBALANCE:
        raise InputError(
            f"{opening}, and its loads are not compatible with that: {share:.0%} of them are not "
            "balanced. Make the sources and the flows through the boundary add up to zero, or add "
            "a Dirichlet condition to `bcs`."
        )
    if share > _ROUND_OFF and not system.notes:
        system.notes.append(
            f"{opening}, and {share:.1e} of its loads are not balanced. That is spread evenly."
        )
    return replace(case, loads=case.loads + spread @ (first @ basis))
