"""The forward problem −∇·(exp(log_k) ∇u) = sources."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Any, Literal, Self

from mpi4py import MPI

import dolfinx
import numpy as np

from fem_pickle.base.arrays import Bools, Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.base.units import Units
from fem_pickle.grid import locate, sides
from fem_pickle.grid.conformity import check_conformity
from fem_pickle.grid.geometry import Grid
from fem_pickle.grid.nodes import Nodes
from fem_pickle.models.digest import contents, digest
from fem_pickle.models.flow import conditions, terms
from fem_pickle.models.flow.conditions import Boundary, Experiment, Source
from fem_pickle.models.flow.elements.stiffness import Stiffness
from fem_pickle.models.flow.elements.system import ElementSystem
from fem_pickle.models.flow.skew import Skew, measure_skew
from fem_pickle.models.flow.solvers.choice import SolverSettings, choose_solver
from fem_pickle.models.flow.solvers.interface import Solver
from fem_pickle.models.flow.wiring import connect, refuse_floating
from fem_pickle.models.on_mesh import Field, MeshProblem
from fem_pickle.models.spaces import Number
from fem_pickle.numerics.cores import using_cores

# Beyond this error of two-point flows, "auto" takes elements.
MOST_FLOW_ERROR = 0.05


class Diffusion(MeshProblem):
    """Steady diffusion on a mesh, by two-point fluxes or linear elements. All calls are collective.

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
        scheme: "auto" takes "elements" where the cells are too skewed for "two-point".
    """

    # On a mesh that was made around wells, the corners of the part that matters.
    well_field: Floats | None = None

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
        scheme: Literal["auto", "two-point", "elements"] = "auto",
    ) -> None:
        grid = (mesh.whole or mesh) if isinstance(mesh, Grid) else Grid(mesh)
        super().__init__(grid, comm or grid.mesh.comm)
        if scheme not in ("auto", "two-point", "elements"):
            raise InputError(f"scheme is {scheme!r}. Give 'auto', 'two-point' or 'elements'.")
        self.scheme_asked = scheme
        self.units, self.notes = units, check_conformity(grid)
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
        self._check_conditions()

    def _check_conditions(self) -> None:
        for term in self.wiring.terms:
            extras = term.changes, term.bottoms, term.well_details
            if term.kind in ("drain", "aquitard") or any(each is not None for each in extras):
                raise InputError(
                    f"{term.label}: Diffusion takes no series, drain, aquitard, river bottom, "
                    "skin or casing. State the problem as fem_pickle.Groundwater."
                )
        refuse_floating(self.grid, self.network)

    @cached_property
    def scheme(self) -> str:
        """The one that is used."""
        if self.scheme_asked != "auto":
            return self.scheme_asked
        return "elements" if self.skew.flow_error > MOST_FLOW_ERROR else "two-point"

    @cached_property
    def skew(self) -> Skew:
        """What two-point fluxes miss on this mesh."""
        drops_links = self.fixed.any() or len(self.grid.cut)
        solver = None if drops_links else lambda: self.solver
        return measure_skew(self.grid.whole or self.grid, self.comm, self.solver_settings, solver)

    @cached_property
    def elements(self) -> ElementSystem:
        """The equations on continuous linear elements."""
        return ElementSystem(
            Stiffness(self.grid),
            self.wiring,
            self.network.n_states,
            self.numbers,
            self.solver_settings,
        )

    @property
    def nodes(self) -> Nodes | None:
        return self.elements.nodes if self.scheme == "elements" else None

    def with_cell_values(self, who: str) -> "Diffusion":
        """The same problem by two-point fluxes, for one `who` needs a u in each cell."""
        if self.scheme_asked == "elements":
            raise InputError(f'{who} needs two-point fluxes. Set the scheme to "two-point".')
        if self.scheme == "two-point":
            return self
        other = copy(self)
        other.scheme = "two-point"
        return other

    def describe_solver(self) -> dict[str, Any]:
        solver = self.elements.solver if self.scheme == "elements" else self.solver
        return self.solver_settings.model_dump() | {"kind": solver.name}

    @property
    def fixed(self) -> Bools:
        """The cells whose u is given."""
        return self.wiring.fixed

    @property
    def numbers(self) -> tuple[Number, ...]:
        """What is uncertain. `network` and `solve` take the central values."""
        return tuple(number for term in self.wiring.terms for number in term.numbers)

    @cached_property
    def solver(self) -> Solver:
        return choose_solver(self.network, self.grid.centroids, self.comm, self.solver_settings)

    def alone(self) -> "Diffusion":
        """The same problem, for this rank to solve by itself."""
        if self.comm.size == 1:
            return self
        solver, single = self.solver, copy(self)
        single.comm = MPI.COMM_SELF
        if not solver.thread_safe:  # only those are sure to hold no communicator
            del single.solver
        return single

    def extended(self, added: list[terms.Term], experiments: list[list[terms.Term]]) -> Self:
        """With further sources in all states, and other experiments, which have no names."""
        scheme, other = self.scheme, copy(self)
        other.terms, other.experiment_terms = self.terms + added, experiments
        other.experiments = [""] * len(experiments)
        other.network, other.wiring = connect(self.grid, other.terms, experiments)
        other._check_conditions()
        vars(other).pop("solver", None)
        if scheme == "elements":
            other.elements = ElementSystem(
                self.elements.stiffness,
                other.wiring,
                other.network.n_states,
                self.numbers,
                self.solver_settings,
            )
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
            "the scheme": self.scheme
            if self.nodes is None
            else digest(contents([term.points for term in every])),
        }

    def solve(self, log_k: Field, experiment: str | None = None) -> dolfinx.fem.Function:
        """u for a log_k given as a DG0 function, a function of x, or a value for each cell."""
        state = self.state_of(experiment)
        with using_cores(self.comm):
            return self.grid.function(self.solve_states(self.values(log_k))[state], "u")

    def solve_states(self, log_k: Floats) -> Floats:
        """u of shape (states, cells), with one step of iterative refinement."""
        if self.scheme == "elements":
            return self.in_cells(self.elements.solve(np.pad(log_k, (0, len(self.numbers))))[0])
        u, solve = self.solver.solve_state(self.network, log_k)
        return u - solve(self.network.residual(u, log_k))

    def budget(self, u: Floats, log_k: Floats, state: int = 0) -> dict[str, object]:
        """Inflow and outflow by kind of condition, and their imbalance as a share of inflow."""
        flows = (
            self._element_flows(log_k, state)
            if self.scheme == "elements"
            else self._flows(u, log_k, state)
        )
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

    def _element_flows(self, log_k: Floats, state: int) -> dict[str, Floats]:
        """The inflow at each place, by kind of condition."""
        flows: dict[str, Floats] = {}
        for n, each in self.elements.flows(log_k, state).items():
            term = self.wiring.terms[n]
            flows[term.kind] = np.r_[
                flows.get(term.kind, []), self._net_of_banks(each, self.wiring.rows(n))
            ]
        return flows

    def _flows(self, u: Floats, log_k: Floats, state: int) -> dict[str, Floats]:
        """Likewise by two-point fluxes."""
        network, wiring = self.network, self.wiring
        anchored = -(network.drops(u)[state] * network.conductances(log_k))[network.n_inner :]
        kinds = np.array([term.kind for term in wiring.terms])[wiring.terms_of(wiring.anchor_rows)]
        anchored = self._net_of_banks(anchored, wiring.anchor_rows)
        flows = {kind: anchored[kinds == kind] for kind in dict.fromkeys(kinds.tolist())}
        for term in [*self.terms, *(self.experiment_terms[state - 1] if state else ())]:
            if term.kind in terms.INFLOWS:
                active = term.values[~self.fixed[term.cells]]
                flows[term.kind] = np.concatenate([flows.get(term.kind, []), active])
        return flows

    def _net_of_banks(self, flows: Floats, rows: Ints) -> Floats:
        """Water that enters a line by one bank and leaves by the other has only crossed it."""
        if self.grid.whole is None:
            return flows
        facets = self.grid.outer.facets
        of_rows = [
            facets[term.places] if term.kind in terms.ON_FACES else np.full(len(term.places), -1)
            for term in self.wiring.terms
        ]
        faces = np.concatenate(of_rows)[rows]
        faces = np.where(faces < 0, ~np.arange(len(faces)), faces)
        _, firsts, face_of = np.unique(faces, return_index=True, return_inverse=True)
        return np.bincount(firsts[face_of], flows, len(flows))

    def patch_test(self) -> float:
        """The RMS error of two-point fluxes for a linear u, over u's standard deviation."""
        return self.skew.head_error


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
