"""The figures that an outcome has the data for, in the order of the page."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fem_pickle.io.results.outcome import Outcome
from fem_pickle.io.results.verdict import is_user_equation
from fem_pickle.report import charts, findings, intervals, series, units
from fem_pickle.report.atlas import Atlas, Layer, Scale
from fem_pickle.report.layers import LayerAtlas, atlas_of
from fem_pickle.report.lettering import drawable
from fem_pickle.report.marks import reading_marks, source_marks, well_marks
from fem_pickle.report.misfits import draw_misfits
from fem_pickle.report.panels import Panel
from fem_pickle.report.raster import NEAR

# A long series of tests would make the page slow to write and to open.
_MOST_EXPERIMENTS = 12
_U_COLOURS = "GnBu"


@dataclass(frozen=True)
class Sheet:
    """A figure: a section of the page, and a file."""

    name: str
    heading: str
    caption: str
    panels: list[Panel]
    columns: int = 2

    @property
    def file_name(self) -> str:
        return "estimate.png" if self.name == "estimate" else f"report-{self.name}.png"


def draw_sheets(outcome: Outcome) -> list[Sheet]:
    atlas = atlas_of(outcome)
    sheets = [
        *_intervals(outcome),
        _series(outcome),
        _misfits(outcome, atlas),
        _estimate(outcome, atlas),
        _facies(outcome, atlas),
        _reference(outcome, atlas),
        _experiments(outcome, atlas),
        _wells(outcome),
        *_diagnostics(outcome),
    ]
    return [sheet for sheet in sheets if sheet is not None and sheet.panels]


def _intervals(outcome: Outcome) -> Iterator[Sheet]:
    def sheet(name: str, heading: str, caption: str, drawn: list[Panel], count: int) -> Sheet:
        if count > len(drawn):
            caption += f" The first {len(drawn)} are drawn."
        return Sheet(name, heading, caption, drawn, 2 if len(drawn) in (1, 2, 4) else 3)

    found, is_equation = outcome.summary.get("predictions", []), is_user_equation(outcome.summary)
    signs = (
        "A flow is a net inflow to the model, and a change is with the scenario less without it. "
    )
    caption = ("" if is_equation else signs) + (
        "Grey is the spread that there would be without the data, centred on the same value; "
        "the table says how much of it is left."
    )
    yield sheet(
        "predictions", "Predictions", caption, intervals.draw_predictions(found), len(found)
    )
    found = outcome.summary.get("parameters", [])
    naming = "" if is_equation else ", and is named by its key in the case"
    caption = (
        f"Each was estimated with the field{naming}. Where the "
        "interval has hardly narrowed, the data say little about the number."
    )
    drawn = intervals.draw_parameters(found)
    yield sheet("parameters", "Uncertain numbers", caption, drawn, len(found))
    if flows := (outcome.wells or {}).get("flow"):
        caption = ("" if is_equation else "Net inflows, so water that leaves is negative. ") + (
            "The bar is the measurement's 95% interval. A held-out value is predicted without "
            "that measurement."
        )
        drawn = intervals.draw_flows(flows)
        yield sheet(
            "flows",
            f"Measured {'functionals' if is_equation else 'flows'}"
            + units.in_brackets(outcome.summary, "flow"),
            caption,
            drawn,
            len(flows.samples),
        )


def _series(outcome: Outcome) -> Sheet:
    groups = series.group_series(outcome)
    drawn = [series.draw_series(outcome, each) for each in groups[: series.MOST_PANELS]]
    caption = (
        "Dots are the readings, thinned. The line is the estimate's, and 95% of readings should "
        "lie in its band. A long series is fitted by a few means, which well-fit.csv lists."
    )
    if len(groups) > len(drawn):
        caption += f" The first {len(drawn)} of {len(groups)} panels are drawn."
    return Sheet("series", "Series in time", caption, drawn, 2 if len(drawn) in (1, 2, 4) else 3)


def _misfits(outcome: Outcome, atlas: Atlas) -> Sheet:
    caption = (
        f"{findings.fitted_errors(outcome.summary)} Most misfits should lie within two errors, "
        "with signs that mix: a patch of one sign points to a wrong boundary or a missing source."
    )
    if outcome.summary.get("flagged"):
        caption += " Flagged samples are measured against the typical error of the others."
    in_layers = isinstance(atlas, LayerAtlas)
    if outcome.problem.dim == 3 and not in_layers:
        caption += " Every view shows all samples, whatever their distance from its slice."
    columns = 2 if in_layers else atlas.columns(2)
    return Sheet("misfits", "Misfits", caption, draw_misfits(outcome, atlas), columns)


def _state(outcome: Outcome, state: int, title: str) -> Layer:
    marks = [*source_marks(outcome, state), *reading_marks(outcome, "u", state)]
    u, std = outcome.u[state], None if outcome.u_std is None else outcome.u_std[state]
    title += units.in_brackets(outcome.summary, "u")
    return Layer(title, u, Scale.around(u, colours=_U_COLOURS), marks, boundaries=True, std=std)


def _vector(outcome: Outcome) -> Iterator[Layer]:
    """Each component with the places where it was read, and its std."""
    fields, nodes = outcome.components, outcome.problem.nodes
    for n in range(nodes.components if nodes else 0):
        u, std = fields[f"u_{n}"], fields.get(f"u_std_{n}")
        marks = reading_marks(outcome, "u", component=n)
        yield Layer(f"u_{n}", u, Scale.around(u, colours=_U_COLOURS), marks, std=std)
        if std is not None:
            places = [replace(each, values=None) for each in marks[:1]]
            yield Layer(f"Standard deviation of u_{n}", std, Scale.from_zero(std), places)


def _estimate(outcome: Outcome, atlas: Atlas) -> Sheet:
    marks, std = reading_marks(outcome, "log_k"), outcome.log_k_std
    of_k, of_u = (units.in_brackets(outcome.summary, name) for name in ("log_k", "u"))
    layers = [Layer(f"log_k{of_k}", outcome.log_k, Scale.around(outcome.log_k), marks, std=std)]
    if isinstance(atlas, LayerAtlas):
        layers = [replace(layers[0], by_layer=[outcome.log_k])]
        if outcome.wells is not None:
            change = outcome.log_k - outcome.problem.base_log_k
            title = "Change of log_k from the model's own"
            layers.append(Layer(title, change, Scale.signed(change), well_marks(outcome)))
    if std is not None:
        marks = well_marks(outcome)
        layers.append(Layer("Standard deviation of log_k", std, Scale.from_zero(std), marks))
    for name, values in outcome.more_fields.items():
        layers.append(Layer(f"ln {name}", np.log(values), Scale.around(np.log(values))))
    # Before the experiments there may be no flow to show.
    is_still = len(outcome.u) > 1 and np.ptp(outcome.u[0]) <= 1e-6 * np.ptp(outcome.u)
    if not is_still:
        layers += _vector(outcome) if outcome.components else [_state(outcome, 0, "u")]
    if outcome.u_std is not None and not outcome.components and not is_still:
        std, marks = outcome.u_std[0], well_marks(outcome)[:1]
        layers.append(Layer(f"Standard deviation of u{of_u}", std, Scale.from_zero(std), marks))
    caption = "log_k is the natural logarithm of the conductivity, and u the head or state."
    if is_user_equation(outcome.summary):
        caption = "log_k is the unknown field of the equation, and u its solution."
    if outcome.components:
        caption += " u is a vector, whose components are counted from 0."
    if outcome.problem.nodes is not None:
        caption += " Each cell shows u at its centroid."
    if outcome.log_k_std is not None:
        caption += " If the prior is right, 95% of true values lie within two standard deviations."
    if isinstance(atlas, LayerAtlas):
        moment = outcome.summary["mesh"].get("time_of_u")
        when = "the end of the run" if moment is None else f"time {moment:g}, the last that is read"
        caption += f" log_k has a scale for each layer, and u is that at {when}."
    elif outcome.problem.dim == 3:
        caption += (
            " Each slice shows the points in the cells that it cuts, and those within "
            f"{NEAR:.0%} of the mesh's extent on either side."
        )
    if outcome.transient and not is_still and not isinstance(atlas, LayerAtlas):
        caption += f" u is that at time {outcome.transient.times[-1]:g}."
    heading = "Fields" if outcome.wells is None else "Estimate"
    return Sheet("estimate", heading, caption, atlas.draw(*layers), atlas.columns(2))


def _facies(outcome: Outcome, atlas: Atlas) -> Sheet | None:
    if outcome.probability is None:
        return None
    facies = (outcome.summary["settings"].get("prior") or {}).get("facies")
    layer = Layer(
        "Probability of the first facies",
        outcome.probability,
        Scale(0, 1, "PuOr_r"),
        well_marks(outcome)[1:],
        f"log_k = {facies[0]:g}" if facies else "",
    )
    caption = "Near one half, the data do not tell the two facies apart."
    return Sheet("facies", "Facies", caption, atlas.draw(layer), atlas.columns(2))


def _reference(outcome: Outcome, atlas: Atlas) -> Sheet | None:
    reference, first = outcome.reference, outcome.unrefined
    if reference is None:
        return None
    of_k, of_u = (units.in_brackets(outcome.summary, name) for name in ("log_k", "u"))
    name = "Given" if outcome.wells is None else "Estimated"
    fields = [(f"{name} log_k{of_k}", "Error of log_k", outcome)]
    if first is not None:
        fields.append(("log_k by PICKLE alone", "Error of PICKLE alone", first))
    shown = [reference.log_k, *(each.log_k for *_, each in fields)]
    scale = Scale.around(*shown)
    signed = Scale.signed(*(each.log_k - reference.log_k for *_, each in fields))
    layers = []
    for title, error_title, each in fields:
        rmse = f"RMSE {each.summary['errors']['log_k']['rmse']:.3g}"
        layers.append(Layer(title, each.log_k, scale, by_layer=shown))
        layers.append(Layer(error_title, each.log_k - reference.log_k, signed, subtitle=rmse))
    layers.insert(0, Layer(f"Reference log_k{of_k}", reference.log_k, scale, by_layer=shown))
    if first is not None:
        # The refined estimate's pair stays beside the reference, and this pair below it.
        change = outcome.log_k - first.log_k
        layers.insert(3, Layer("Change by the refinement", change, signed))
    if reference.u is not None:
        error, rmse = outcome.u[0] - reference.u, outcome.summary["errors"]["u"]["rmse"]
        scale = Scale.around(reference.u, outcome.u[0], colours=_U_COLOURS)
        layers += [
            Layer(f"Reference u{of_u}", reference.u, scale),
            Layer(f"Computed u{of_u}", outcome.u[0], scale),
            Layer(f"Error of u{of_u}", error, Scale.signed(error), subtitle=f"RMSE {rmse:.3g}"),
        ]
    caption = (
        "A field and its reference share one scale. An error is the field minus the reference, "
        "which serves for scoring alone."
    )
    return Sheet("reference", "Against the reference", caption, atlas.draw(*layers), 3)


def _experiments(outcome: Outcome, atlas: Atlas) -> Sheet:
    problem, drawn = outcome.problem, []
    for state, name in enumerate(problem.experiments[:_MOST_EXPERIMENTS], 1):
        wells = [term for term in problem.experiment_terms[state - 1] if term.kind == "well"]
        own = atlas
        if problem.dim == 3 and wells and len(wells[0].places):
            own = atlas_of(outcome, problem.centroids[wells[0].places[0]])
        drawn += own.draw(_state(outcome, state, f"u in experiment {state}: {drawable(name, 22)}"))
    names = (f"{state}: {name}" for state, name in enumerate(problem.experiments, 1))
    what = (
        f"The states at time {outcome.transient.times[-1]:g}"
        if outcome.transient
        else "Further steady states"
    )
    caption = f"{what} of the same medium, each on its own scale. {'; '.join(names)}."
    if len(problem.experiments) > _MOST_EXPERIMENTS:
        caption += f" The first {_MOST_EXPERIMENTS} are drawn; experiments.csv holds all."
    columns = atlas.columns(2 if len(drawn) in (2, 4) else 3)
    return Sheet("experiments", "Experiments", caption, drawn, columns)


def _wells(outcome: Outcome) -> Sheet | None:
    if outcome.wells is None:
        return None
    drawn, first = [], (outcome.unrefined and outcome.unrefined.wells) or {}
    for quantity in ("u", "log_k"):
        well = outcome.wells[quantity]
        if len(well.samples):
            name = well.quantity(quantity) + units.in_brackets(outcome.summary, quantity)
            drawn.append(charts.draw_fit(name, well, first.get(quantity)))
            if well.held_out is not None:
                drawn.append(charts.draw_held_out(name, well))
    caption = "Points on the diagonal agree. Simulated u is a forward solve with the estimate."
    is_equation = is_user_equation(outcome.summary)
    if validation := outcome.summary["validation"]:
        caption += (
            f" A held-out prediction is made without its sample ({validation['method']}), so it "
            f"shows what to expect at a new {'place' if is_equation else 'well'}."
        )
    return Sheet("wells", f"Fit at the {'samples' if is_equation else 'wells'}", caption, drawn)


def _diagnostics(outcome: Outcome) -> Iterator[Sheet]:
    summary = outcome.summary
    if "budget" in summary:
        budgets = {"Water budget": summary["budget"]}
        for state, (name, budget) in enumerate(summary["experiment_budgets"].items(), 1):
            if state <= _MOST_EXPERIMENTS:
                budgets[f"Experiment {state}: {drawable(name)}"] = budget
        unit = units.in_brackets(summary, "flow")
        drawn = [charts.draw_budget(title, budget, unit) for title, budget in budgets.items()]
        yield Sheet(
            "budget", "Water budget", "What enters and leaves, by kind of condition.", drawn
        )

    def series(key: str) -> list[tuple[str, list[float]]]:
        found = (summary.get(key) or {}).items()
        return [(name, values) for name, values in found if np.isfinite(values).any()]

    yield Sheet(
        "spectra",
        "Spectra",
        "The variance that each term of the expansions carries. A slow fall calls for more terms.",
        [charts.draw_spectrum(*each) for each in series("spectra")],
    )
    yield Sheet(
        "convergence",
        "Convergence",
        "The objective after each step. It is redefined between the stages of a continuation, so "
        "it may rise there, and the objectives of different panels cannot be compared.",
        [charts.draw_history(*each) for each in series("history")],
    )
