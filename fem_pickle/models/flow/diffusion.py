"""The forward problem −∇·(exp(log_k) ∇u) = sources."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from fem_pickle.base.arrays import Bools, Floats
from fem_pickle.base.errors import InputError, suggest_name
from fem_pickle.base.units import Units
from fem_pickle.grid import locate, sides
from fem_pickle.grid.geometry import Grid
from fem_pickle.grid.joints import check_joints
from fem_pickle.models.digest import contents, digest
from fem_pickle.models.flow import conditions, terms
from fem_pickle.models.flow.conditions import Boundary, Certain, Experiment, Source
from fem_pickle.models.flow.solvers.choice import SolverSettings, choose_solver
from fem_pickle.models.flow.solvers.interface import Solver
from fem_pickle.models.flow.wiring import connect
from fem_pickle.models.spaces import Number
from fem_pickle.numerics.cores import using_cores

type Field = dolfinx.fem.Function | Certain


class Diffusion:
    """Steady diffusion on a mesh, by cell-centred two-point fluxes. All calls are collective.

    Args:
        mesh: A DOLFINx mesh of intervals, triangles, quadrilaterals, tetrahedra or hexahedra.
        boundaries: Conditions on boundary faces or inner lines. Other boundary faces are closed.
        sources: Recharge, wells, leakage and fixed cells.
        experiments: Further steady states of the same medium.
        facet_tags: Gives meaning to integer values of a boundary's `where`.
        cell_tags: Likewise for sources.
        comm: The ranks that share the work; by default the mesh's. If the mesh is not
            distributed, each of them needs a copy.
        solver: Overrides the choice of linear solver.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh | Grid,
        boundaries: Sequence[Boundary] = (),
        sources: Sequence[Source] = (),
        experiments: Sequence[Experiment] = (),
        *,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        comm: MPI.Intracomm | None = None,
        solver: SolverSettings | None = None,
        units: Units | None = None,
    ) -> None:
        self.units = units  # for labels: no number is converted here
        grid = (mesh.whole or mesh) if isinstance(mesh, Grid) else Grid(mesh)
        self.notes = check_joints(grid)
        self.mesh = grid.mesh
        self.comm: MPI.Intracomm = comm or grid.mesh.comm
        self.solver_settings = solver or SolverSettings()
        if facet_tags is not None:
            grid.face_groups |= locate.tagged_groups(grid, facet_tags, grid.dim - 1)
        if cell_tags is not None:
            grid.cell_groups |= locate.tagged_groups(grid, cell_tags, grid.dim)
        self.grid = grid = terms.with_lines(grid, [*boundaries, *sources])

        self.experiments = [experiment.name for experiment in experiments]
        _check_experiments(experiments)
        self.terms = [
            terms.place(grid, condition, f"{group} {number + 1}", f"{group}.{number}")
            for group, members in (("boundary", boundaries), ("source", sources))
            for number, condition in enumerate(members)
        ]
        self.notes += _side_notes(grid, self.terms)
        self.experiment_terms = [
            [
                terms.place(grid, source, f"experiment '{each.name}'", f"experiment.{e}.source.{n}")
                for n, source in enumerate(each.sources)
            ]
            for e, each in enumerate(experiments)
        ]
        self.network, self.wiring = connect(grid, self.terms, self.experiment_terms)

    @property
    def fixed(self) -> Bools:
        """The cells whose u is given."""
        return self.wiring.fixed

    @property
    def numbers(self) -> tuple[Number, ...]:
        """What is uncertain. `network` and `solve` take the central values."""
        return tuple(number for term in self.wiring.terms for number in term.numbers)

    @property
    def centroids(self) -> Floats:
        """The cells' centroids, of shape (cells, dim), in the order of every array of cells."""
        return self.grid.centroids

    @cached_property
    def solver(self) -> Solver:
        return choose_solver(self.network, self.grid, self.comm, self.solver_settings)

    def alone(self) -> "Diffusion":
        """The same problem, for this rank to solve by itself."""
        if self.comm.size == 1:
            return self
        solver, single = self.solver, copy(self)
        single.comm = MPI.COMM_SELF
        if not solver.thread_safe:  # only those are sure to hold no communicator
            del single.solver
        return single

    def extended(self, added: list[terms.Term], experiments: list[list[terms.Term]]) -> "Diffusion":
        """With further sources in all states, and other experiments, which have no names."""
        other = copy(self)
        other.terms, other.experiment_terms = self.terms + added, experiments
        other.experiments = [""] * len(experiments)
        other.network, other.wiring = connect(self.grid, other.terms, experiments)
        vars(other).pop("solver", None)
        if np.array_equal(other.fixed, self.fixed):  # the matrix keeps its pattern
            other.solver = self.solver
        return other

    def fingerprint(self) -> dict[str, str]:
        """The first two parts are those of format 1. The last takes in whatever a term holds."""
        every = self.wiring.terms
        amounts = contents(
            [(term.values, term.conductances, term.numbers, term.bores) for term in every]
        )
        return {
            "the mesh": digest([self.grid.points, self.grid.vertices]),
            "the boundaries or sources": digest(
                [
                    np.array([term.kind for term in every] + self.experiments),
                    np.array([len(each) for each in self.experiment_terms], dtype=int),
                    *(term.places for term in every),
                    *amounts,
                ]
            ),
            "the details of the conditions": digest(contents(every)),
        }

    def solve(self, log_k: Field, experiment: str | None = None) -> dolfinx.fem.Function:
        """u for a log_k given as a DG0 function, a function of x, or a value for each cell."""
        state = self.state_of(experiment)
        with using_cores(self.comm):
            return self.grid.function(self.solve_states(self.values(log_k))[state], "u")

    def values(self, field: Field) -> Floats:
        """A field's value in every cell, on every rank, in the order of `centroids`."""
        given: ArrayLike
        if isinstance(field, dolfinx.fem.Function):
            given = self.grid.values(field)
        else:
            given = field(locate.padded(self.centroids).T) if callable(field) else field
        array = np.asarray(given, dtype=float)
        if array.shape not in ((), (self.grid.n_cells,)) or not np.isfinite(array).all():
            raise InputError(
                f"A field needs a finite value for each of the {self.grid.n_cells} cells; this "
                f"one has shape {array.shape} and {np.sum(~np.isfinite(array))} that are not."
            )
        return np.broadcast_to(array, self.grid.n_cells).copy()

    def state_of(self, experiment: str | None) -> int:
        """The number of an experiment's state; the problem's own is 0."""
        if experiment is not None and experiment not in self.experiments:
            raise InputError(
                f"The problem has no experiment '{experiment}'. "
                + suggest_name(experiment, self.experiments)
            )
        return 0 if experiment is None else self.experiments.index(experiment) + 1

    def solve_states(self, log_k: Floats) -> Floats:
        """u of shape (states, cells), with one step of iterative refinement."""
        u, solve = self.solver.solve_state(self.network, log_k)
        return u - solve(self.network.residual(u, log_k))

    def budget(self, u: Floats, log_k: Floats, state: int = 0) -> dict[str, object]:
        """Inflow and outflow by kind of condition, and their imbalance as a share of inflow."""
        network, wiring = self.network, self.wiring
        anchored = -(network.drops(u)[state] * network.conductances(log_k))[network.n_inner :]
        kinds = np.array([term.kind for term in wiring.terms])[wiring.terms_of(wiring.anchor_rows)]
        if self.grid.whole is not None:
            anchored = self._net_of_banks(anchored)
        flows = {kind: anchored[kinds == kind] for kind in dict.fromkeys(kinds.tolist())}
        for term in [*self.terms, *(self.experiment_terms[state - 1] if state else ())]:
            if term.kind in terms.INFLOWS:
                active = term.values[~self.fixed[term.cells]]
                flows[term.kind] = np.concatenate([flows.get(term.kind, []), active])
        inflow = {kind: float(flow[flow > 0].sum()) for kind, flow in flows.items()}
        outflow = {kind: abs(float(flow[flow < 0].sum())) for kind, flow in flows.items()}
        total_in, total_out = sum(inflow.values()), sum(outflow.values())
        return {
            "in": inflow,
            "out": outflow,
            "inflow": total_in,
            "outflow": total_out,
            "imbalance": abs(total_in - total_out) / max(total_in, total_out, 1e-300),
        }

    def _net_of_banks(self, anchored: Floats) -> Floats:
        """Water that enters a line by one bank and leaves by the other has only crossed it."""
        facets = self.grid.outer.facets
        of_rows = [
            facets[term.places] if term.kind in terms.ON_FACES else np.full(len(term.places), -1)
            for term in self.terms
        ]
        faces = np.concatenate(of_rows)[self.wiring.anchor_rows]
        faces = np.where(faces < 0, ~np.arange(len(faces)), faces)
        _, firsts, face_of = np.unique(faces, return_index=True, return_inverse=True)
        return np.bincount(firsts[face_of], anchored, len(anchored))

    def patch_test(self) -> float:
        """The scheme's RMS error for a linear u, as a share of u's standard deviation.

        k is uniform and u is given on the whole boundary; the worst of the axes counts. The error
        is round-off where each face is normal to the line between its cells' centres.
        """
        grid = self.grid.whole or self.grid
        outer = grid.outer
        # This network needs a solver of its own only if fixed cells or lines have dropped links.
        term = terms.Term(
            "dirichlet", "", np.arange(len(outer.cells)), outer.cells, outer.areas * 0
        )
        network, _ = connect(grid, [term], [])
        solver = self.solver
        if self.fixed.any() or len(self.grid.cut):
            solver = choose_solver(network, grid, self.comm, self.solver_settings)
        middle, log_k = grid.centroids.mean(axis=0), np.zeros(grid.n_cells)
        exact = (grid.centres - middle).T
        defects = [
            replace(network, levels=levels).residual(linear[None], log_k)[0]
            for linear, levels in zip(exact, (outer.midpoints - middle).T, strict=True)
        ]
        conductances = network.conductances(log_k)
        diagonal = network.diagonal(conductances)
        spread = np.ptp(grid.points, axis=0) / np.sqrt(12)
        rounding = 100 * np.spacing(np.abs(grid.points).max())
        if np.abs(np.array(defects) / diagonal).max() < rounding:
            return 0.0
        errors = solver.factor(diagonal, conductances[: network.n_inner])(np.array(defects))
        return float(np.max(np.sqrt(errors**2 @ grid.volumes / grid.volumes.sum()) / spread))


def _side_notes(grid: Grid, placed: Sequence[terms.Term]) -> list[str]:
    on_faces = [term for term in placed if term.kind in terms.ON_FACES]
    taken = np.concatenate([np.empty(0, np.int64), *(term.places for term in on_faces)])
    notes = []
    for term in (each for each in on_faces if sides.is_side(grid, each.where)):
        notes.append(sides.side_warning(grid, term.where))
        notes.append(sides.partial_side_warning(grid, str(term.where), term.label, taken))
    return [note for note in notes if note]


def _check_experiments(experiments: Sequence[Experiment]) -> None:
    names = [experiment.name for experiment in experiments]
    for experiment in experiments:
        if names.count(experiment.name) > 1:
            raise InputError(f"Two experiments are named '{experiment.name}'. Rename one.")
        for source in experiment.sources:
            if not isinstance(source, conditions.Well | conditions.Recharge):
                raise InputError(
                    f"Experiment '{experiment.name}' adds a {type(source).__name__.lower()} "
                    "source. Experiments share one matrix, so they may add wells and recharge "
                    "only; put this among the problem's own sources."
                )
