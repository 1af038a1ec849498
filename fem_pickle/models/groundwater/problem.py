"""The groundwater problem is S ∂u/∂t − ∇·(exp(log_k) b(u) ∇u) = sources, or its steady state."""

from collections.abc import Callable, Hashable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Self

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from fem_pickle.base.arrays import Bools, Floats
from fem_pickle.base.errors import InputError
from fem_pickle.base.units import Units
from fem_pickle.grid import locate
from fem_pickle.grid.conformity import check_conformity
from fem_pickle.grid.geometry import Grid, dg0_space
from fem_pickle.grid.interpolation import NEAR, is_centroid
from fem_pickle.grid.nodes import Nodes
from fem_pickle.models.engines.schedule import sudden_changes
from fem_pickle.models.groundwater import description, scenarios
from fem_pickle.models.groundwater.aquifer import place_aquifer
from fem_pickle.models.groundwater.around_wells import grid_around_wells, level_at_rest
from fem_pickle.models.groundwater.condition_table import ConditionTable
from fem_pickle.models.groundwater.conditions import (
    Aquifer,
    Boundary,
    Dirichlet,
    Experiment,
    Recharge,
    Source,
    Time,
    Well,
)
from fem_pickle.models.groundwater.form import two_point_form
from fem_pickle.models.groundwater.forward import engine_choice
from fem_pickle.models.groundwater.forward.model import TIMES_PART, FlowModel
from fem_pickle.models.groundwater.forward.system import FlowSystem
from fem_pickle.models.groundwater.placement import (
    INFLOWS,
    place,
    unexplained_inflow,
    with_inner_boundaries,
)
from fem_pickle.models.groundwater.schemes.elements import Elements
from fem_pickle.models.groundwater.schemes.skew import Skew, measure_skew
from fem_pickle.models.groundwater.schemes.two_point import TwoPoint, face_axes
from fem_pickle.models.groundwater.site import Site
from fem_pickle.models.mesh_problem import Field, MeshProblem
from fem_pickle.models.observations.data import Prediction, Readings
from fem_pickle.models.observations.merging import short_list
from fem_pickle.models.observations.operator import ObservationOperator, Places
from fem_pickle.models.problem import ForwardRun, Problem, Scenario
from fem_pickle.models.solvers.choice import SolverSettings, solver_kind
from fem_pickle.models.spaces import ScalarParameter
from fem_pickle.models.words import GROUNDWATER
from fem_pickle.numerics.cores import using_cores

MOST_OUTPUTS = 1000


class Groundwater(MeshProblem):
    """Groundwater flow is S ∂u/∂t − ∇·(exp(log_k) ∇u) = sources, for the head u on a mesh.

    It is steady unless something in it has a time. All calls are collective.

    Args:
        mesh: A DOLFINx mesh of intervals, triangles, quadrilaterals, tetrahedra or hexahedra.
        boundaries: Conditions on boundary faces or inner lines. Other boundary faces are closed.
        sources: Recharge, wells, leakage, drains, aquitards and fixed cells.
        experiments: Further states of the same medium.
        aquifer: Storage, the water table and anisotropy.
        time: Makes the flow transient, as any `Series` does too.
        facet_tags: Gives meaning to integer values of a boundary's `where`.
        cell_tags: Does the same for sources.
        comm: The ranks that share the work; by default the mesh's. If the mesh is not
            distributed, each of them needs a copy.
        solver: Overrides the choice of linear solver.
        units: The units of length and time, for labels. No number is converted.
        scheme: "auto" takes "elements" where "two-point" fluxes would be inconsistent.
    """

    words = GROUNDWATER
    has_drawdowns = True
    _needs_superposition = False

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh | Grid,
        boundaries: Sequence[Boundary] = (),
        sources: Sequence[Source] = (),
        experiments: Sequence[Experiment] = (),
        *,
        aquifer: Aquifer | None = None,
        time: Time | None = None,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        comm: MPI.Intracomm | None = None,
        solver: SolverSettings | None = None,
        units: Units | None = None,
        scheme: Literal["auto", "two-point", "elements"] = "auto",
    ) -> None:
        grid = (mesh.whole or mesh) if isinstance(mesh, Grid) else Grid(mesh)
        super().__init__(grid, comm or grid.mesh.comm, solver)
        if scheme not in ("auto", "two-point", "elements"):
            raise InputError(f"scheme is {scheme!r}. Give 'auto', 'two-point' or 'elements'.")
        self.scheme_asked, self.units, self.notes = scheme, units, check_conformity(grid)
        if facet_tags is not None:
            grid.face_groups |= locate.tagged_groups(grid, facet_tags, grid.dim - 1)
        if cell_tags is not None:
            grid.cell_groups |= locate.tagged_groups(grid, cell_tags, grid.dim)
        self.grid = grid = with_inner_boundaries(grid, [*boundaries, *sources])
        self.experiments = _checked_names(experiments)
        self.conditions = [
            place(grid, condition, f"{group} {n + 1}", f"{group}.{n}")
            for group, members in (("boundary", boundaries), ("source", sources))
            for n, condition in enumerate(members)
        ]
        self.experiment_conditions = [
            [
                place(grid, source, f"experiment '{each.name}'", f"experiment.{e}.source.{n}")
                for n, source in enumerate(each.sources)
            ]
            for e, each in enumerate(experiments)
        ]
        self.table = ConditionTable(grid, self.conditions, self.experiment_conditions)
        self.time = time or (Time() if any(c.series for c in self.table.conditions) else None)
        self.start, self.outputs = self._start_and_outputs(self.time or Time())
        self.is_in_time = self.time is not None
        self.starts_steady = self.is_in_time and self.start is None
        if self.start is None:
            self.table.refuse_floating()
        self.aquifer = place_aquifer(self, aquifer or Aquifer(), self.is_in_time)
        self.guessed = self.aquifer.guessed and f"aquifer.{self.aquifer.guessed}"
        directions = self.aquifer.directions(grid.dim) if self.aquifer.ratios else None
        self._axes = None if directions is None else face_axes(grid, directions)
        if scheme == "two-point":
            self._refuse_crossing_faces()

    @classmethod
    def around_wells(
        cls,
        experiments: Sequence[Experiment] = (),
        points: ArrayLike = (),
        sources: Sequence[Source] = (),
        *,
        aquifer: Aquifer | None = None,
        time: Time | None = None,
        further_points: ArrayLike = (),
        fine: bool | None = None,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
        **options: Any,
    ) -> Self:
        """Return aquifer tests in an aquifer with no edge, which starts at rest.

        Args:
            points: Where it is read. The mesh is graded to these and to the pumped wells.
            time: Its `start` is the level at rest, which is 0 by default.
            further_points: Others that are to be resolved, such as those of predictions.
            fine: Makes three times as many cells. That is the default if there are no `points`.
        """
        every, time = [*sources, *(s for each in experiments for s in each.sources)], time or Time()
        level = level_at_rest(time, aquifer)
        grid, field = grid_around_wells(every, points, further_points, fine, comm)
        edge = Dirichlet(grid.outer.midpoints, level, name="far field", key="far field")
        has_background = any(not isinstance(each, Well) for each in sources)
        time = replace(time, start=time.start if has_background else level)
        problem = cls(
            grid, [edge], sources, experiments, aquifer=aquifer, time=time, comm=comm, **options
        )
        problem.well_field = field
        return problem

    @cached_property
    def scheme(self) -> str:
        """Return the scheme that is used, "two-point" or "elements"."""
        if self.scheme_asked != "auto":
            return self.scheme_asked
        crosses = self._axes is not None and (self._axes < 0).any()
        is_skewed = self.well_field is None and self.skew.flow_error > description.MOST_FLOW_ERROR
        return "elements" if crosses or is_skewed else "two-point"

    @cached_property
    def skew(self) -> Skew:
        return measure_skew(self.grid.whole or self.grid, self.solvers)

    def patch_test(self) -> float:
        """Return the RMS error of two-point fluxes for a linear u, over u's standard deviation."""
        return self.skew.head_error

    @cached_property
    def site(self) -> Site:
        """Return all that this problem's models are built from."""
        is_two_point, cells = self.scheme == "two-point", self.cells
        scheme = (
            TwoPoint(self.grid, self._axes) if is_two_point else Elements(self.grid, self.aquifer)
        )
        if self.well_field is not None:  # far cells are vast, and would outweigh all that wells see
            volumes = np.minimum(cells.volumes, np.prod(np.ptp(self.well_field, axis=0)) / 100)
            cells = replace(cells, volumes=volumes, outline=self.well_field)
        time = self.is_in_time, self.start, self.outputs
        parts = self.table, self.aquifer, scheme, self.solvers, cells, self.experiments
        return Site(*parts, *time, self.well_field is not None)

    @property
    def nodes(self) -> Nodes | None:
        return self.site.scheme.nodes

    @property
    def fixed(self) -> Bools:
        """Mark the cells whose head is given."""
        return self.table.fixed

    @property
    def space(self) -> dolfinx.fem.FunctionSpace:
        """Return the DG0 space of `form`."""
        return dg0_space(self.mesh)

    @property
    def form(self) -> Callable[..., Any]:
        """Return the two-point scheme as a function residual(u, log_k, v) that gives a UFL form.

        `Equation(problem.form, problem.space)` is the same problem, at the given values of anything
        uncertain. The keyword `experiment` adds an experiment's sources.
        """
        if self.is_in_time or not self.site.is_linear or self.nodes or self.grid.whole:
            raise InputError(
                "form is that of steady, confined flow by two-point fluxes, with no drain, river "
                'bottom or inner line. Remove those, or set scheme = "two-point".'
            )
        return lambda u, log_k, v, experiment=None: two_point_form(
            self.site, self.state_of(experiment), u, log_k, v
        )

    def solve(
        self, log_k: Field, experiment: str | None = None, time: float | None = None
    ) -> dolfinx.fem.Function:
        """Return u for a field log_k, at a time that is by default the last of the outputs."""
        state = self.state_of(experiment)
        if time is not None and self.time is None:
            raise InputError("The problem is steady, so its solution has no time. Leave it out.")
        with using_cores(self.comm):
            model, values = self.forward(self.values(log_k), None if time is None else [time])
            return self.state_function(model.simulate(values).states[state], "u")

    def solve_states(self, log_k: Floats) -> Floats:
        """Return u of shape (states, output times × cells)."""
        model, values = self.forward(log_k)
        return self.through_time(model.simulate(values).states).reshape(self.table.n_states, -1)

    def budget(self, u: Floats, log_k: Floats, state: int = 0) -> dict[str, object]:
        """Return the inflow and outflow by kind of condition, for the solution u of this log_k."""
        model, values = self.forward(log_k)
        return model.budget(values).summary(state)

    def forward(
        self, log_k: Floats, times: Sequence[float] | None = None
    ) -> tuple[FlowModel, Floats]:
        """Return a model with no observations, and its parameters at their given values."""
        outputs = self.outputs if times is None else np.array(times, float)
        if self.time and len(outputs) == 0:
            raise InputError("Nothing says at which times to solve. Give time.outputs.")
        if self.guessed:
            raise InputError(f"A forward solve in time needs {self.guessed}. Give it.")
        self.checked_times(outputs, ["The solution"] * len(outputs))
        return engine_choice.forward_model(self.site, log_k, outputs if self.time else np.zeros(1))

    def forward_run(self, log_k: Floats, predictions: Sequence[Prediction] = ()) -> ForwardRun:
        asked = [each.time for each in predictions if each.time is not None and self.time]
        times = [max(asked)] if asked and not len(self.outputs) else None
        model, values = self.forward(log_k, times)
        states, budget = model.simulate(values).states, model.budget(values)
        warnings = [*model.solver_warnings(), *model.warnings(states, values)]
        return ForwardRun(
            model, values, model.states.output_times, self.through_time(states), budget, warnings
        )

    def model(self, operator: ObservationOperator, like: Any = None) -> FlowModel:
        if like is not None:
            return engine_choice.model_like(self.site, operator, like)
        last_time = np.array([operator.times.max(initial=0)])
        return engine_choice.model_on(FlowSystem(self.site), operator, last_time)

    def model_for_data(
        self, operator: ObservationOperator, data: Readings, level: float | None, notes: list[str]
    ) -> FlowModel:
        return engine_choice.model_for_data(
            self.site, operator, data, level, notes, self._needs_superposition
        )

    def with_scenarios(
        self, given: Sequence[Scenario]
    ) -> tuple[Problem, list[tuple[Problem, int]]]:
        site, variants = scenarios.with_scenarios(self.site, given)
        base = self._with_site(site)
        return base, [(self._with_site(own) if own else base, state) for own, state in variants]

    def with_guess(self, scalar: ScalarParameter) -> Self:
        return self._with_site(replace(self.site, aquifer=self.aquifer.with_guess(scalar)))

    def with_unexplained(self, inflows: Field) -> Self:
        source = unexplained_inflow(np.arange(self.grid.n_cells), self.values(inflows))
        return self._with_site(self.site.with_source(source))

    def with_cell_values(self, who: str) -> Self:
        if self.is_in_time or not self.site.is_linear or self.aquifer.ratios:
            raise InputError(
                f"{who} needs steady, confined, isotropic flow with no drain and no river bottom. "
                "Use the default method."
            )
        if self.scheme_asked == "elements":
            raise InputError(f'{who} needs two-point fluxes. Set the scheme to "two-point".')
        other = self._with_site(replace(self.site, scheme=TwoPoint(self.grid, None)))
        other.scheme = "two-point"
        return other

    def for_stored_work(self, fingerprint: dict[str, str]) -> Self:
        other = copy(self)
        other._needs_superposition = TIMES_PART in fingerprint
        return other

    def snapped(self, places: Places) -> Places:
        """Return each point as the well that it lies in, or as a centroid that it names."""
        grid, cells, given = self.grid, places.cells.copy(), places.points
        is_central = self.table.fixed[cells] | is_centroid(grid, cells, given)
        points = np.where(is_central[:, None], grid.centroids[cells], given)
        nearest = np.full(len(cells), np.inf)
        for well in self.table.wells:
            distances = np.linalg.norm(given - well.point, axis=1)
            reach = max(well.radius, NEAR * grid.sizes[well.cell])
            inside = distances <= np.minimum(nearest, reach)
            cells[inside] = well.cell
            points[inside] = well.point
            nearest[inside] = distances[inside]
        return Places(cells, points)

    def find_flow(
        self, state: int, of: str | int, gauge: int | None, reaches: Any, label: str
    ) -> str:
        if gauge is not None or reaches is not None:
            raise InputError(f"{label}: gauge and reaches are for a MODFLOW stream. Remove them.")
        return self.table.key_of(state, of, label)

    def gives_flow(self, key: Hashable) -> bool:
        return all(
            c.kind in INFLOWS and not c.priors for c in self.table.conditions if c.key == key
        )

    def measurable_flows(self, model: Any) -> list[Prediction]:
        time = float(model.outputs[-1]) if self.time else None
        if self.well_field is not None or (time == 0 and self.start is not None):
            return []
        names = dict.fromkeys(c.name or c.key for c in self.conditions if c.kind not in INFLOWS)
        return [Prediction(name, flow=name, time=time) for name in names]

    def checked_times(self, times: Floats, labels: Any, are_flows: bool = False) -> Floats:
        if not self.is_in_time:
            return super().checked_times(times, labels)
        for row in np.flatnonzero(~np.isfinite(times)).tolist():
            raise InputError(f"{labels[row]} has no time, but the problem is in time. Give it one.")
        for row in np.flatnonzero(times < 0).tolist():
            raise InputError(
                f"{labels[row]}: the time {times[row]:g} is before the start, which is 0. Remove "
                "it, or count all times from an earlier start."
            )
        for row in np.flatnonzero((times == 0) & are_flows & (self.start is not None)).tolist():
            raise InputError(f"{labels[row]}: a given start has no flows yet. Give a later time.")
        return times

    def sudden_changes(self, state: int, end: float) -> Floats | None:
        series = [c.series for c in self.table.acting_in(state) if c.series]
        sudden, others = sudden_changes(series, end)
        return None if others else sudden

    def is_informative(self, heads: Readings, notes: list[str]) -> Bools:
        table = self.table
        certain = [each.cells for each, _ in table.with_rows("fixed") if not each.priors]
        if (is_held := np.isin(heads.places, np.concatenate([np.empty(0, int), *certain]))).any():
            named = short_list(heads.names[is_held])
            notes.append(
                f"Samples of u in fixed cells say nothing of log_k and are left out: {named}."
            )
        is_still = np.zeros(len(heads), bool)
        if len(heads) and not self.is_in_time and not any(c.priors for c in table.conditions):
            acting = [each for each in table.acting_in(heads.states[0]) if each.kind in INFLOWS]
            flows_in = any(each.values[~table.fixed[each.cells]].any() for each in acting)
            is_still[:] = not flows_in and np.ptp(table.levels()) == 0
        if is_still.any():
            notes.append(
                "With one level and no inflow nothing flows, so these samples of u say nothing of "
                f"log_k and are left out: {short_list(heads.names)}."
            )
        at_start = (heads.times == 0) & (heads.are_drawdowns | (self.start is not None))
        return ~(is_held | is_still | at_start)

    def output_files(self, is_forward: bool, realisations: int) -> list[str]:
        in_time = ["states.csv", "states.xdmf", *["experiment-states.csv"] * bool(self.experiments)]
        has_parameters = self.is_in_time or any(each.prior for each in self.site.quantities)
        return in_time * self.is_in_time + ["parameters.csv"] * (has_parameters and not is_forward)

    def describe(self) -> list[str]:
        return description.describe(self.site, self.skew)

    def describe_mesh(self) -> dict[str, Any]:
        errors = {"patch_test": self.skew.head_error, "flow_error": self.skew.flow_error}
        return super().describe_mesh() | {"scheme": self.scheme, **errors}

    def describe_solver(self) -> dict[str, Any]:
        kind = solver_kind(len(self.site.scheme.points), self.dim, self.solvers.settings)
        is_own_lu = not self.site.is_linear and self.solvers.last_kind == "lu"
        return self.solvers.describe("newton" if is_own_lu else kind)

    def warnings(self) -> list[str]:
        return self.notes + description.warnings(self.site, self.skew, self.scheme_asked != "auto")

    def _with_site(self, site: Site) -> Self:
        other = copy(self)
        other.site, other.table, other.aquifer = site, site.table, site.aquifer
        return other

    def _start_and_outputs(self, time: Time) -> tuple[Floats | None, Floats]:
        if isinstance(time.start, str) and time.start != "steady":
            raise InputError(f"time.start is {time.start!r}. Give 'steady', a number or a field.")
        outputs = np.unique(np.asarray(time.outputs, float))
        if not np.all(np.isfinite(outputs) & (outputs >= 0)):
            raise InputError("time.outputs holds a time before the start, which is 0. Remove it.")
        if len(outputs) > MOST_OUTPUTS:
            raise InputError(
                f"time.outputs has {len(outputs):,} times. Give {MOST_OUTPUTS:,} at most."
            )
        return None if isinstance(time.start, str) else self.values(time.start), outputs

    def _refuse_crossing_faces(self) -> None:
        crossing = () if self._axes is None else np.nonzero(self._axes[self.grid.faces] < 0)[0]
        for cell in map(int, crossing):
            raise InputError(
                "Two-point fluxes need faces that are square to the axes of aquifer.anisotropy, "
                f'and {self.grid.describe_cell(cell)} has another. Set the scheme to "elements" '
                'or "auto".'
            )


# Steady, confined flow once had a class of its own, and programs may still use its name.
Diffusion = Groundwater


def _checked_names(experiments: Sequence[Experiment]) -> list[str]:
    names = [experiment.name for experiment in experiments]
    for experiment in experiments:
        if names.count(experiment.name) > 1:
            raise InputError(f"Two experiments are named '{experiment.name}'. Rename one.")
        for source in experiment.sources:
            if not isinstance(source, Well | Recharge):
                raise InputError(
                    f"Experiment '{experiment.name}' adds a {type(source).__name__.lower()} "
                    "source. Experiments share one matrix, so they may add wells and recharge "
                    "only; put this among the problem's own sources."
                )
    return names
