"""Draw each figure that an outcome has the data for, in the order of the page."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import join_names
from fem_pickle.inversion.posterior.quantiles import normal_reach
from fem_pickle.io.results.outcome import Outcome
from fem_pickle.io.results.verdict import describe_intervals, level_of, percent
from fem_pickle.report import charts, findings, intervals, series, units
from fem_pickle.report.labels import safe_label
from fem_pickle.report.maps import ColourScale, FieldPlot, MeshViews
from fem_pickle.report.marks import reading_marks, source_marks, well_marks
from fem_pickle.report.misfits import MOST_GROUPS, draw_misfits, misfit_groups
from fem_pickle.report.modflow_maps import views_of
from fem_pickle.report.panels import Panel
from fem_pickle.report.raster import NEAR

# A long series of tests would make the page slow to write and to open.
_MOST_EXPERIMENTS = 16
_U_COLOURS = "GnBu"


@dataclass(frozen=True)
class Section:
    """A section is one figure with its heading and caption. It is also saved as a PNG file."""

    name: str
    heading: str
    caption: str
    panels: list[Panel]
    columns: int = 2

    @property
    def file_name(self) -> str:
        return "estimate.png" if self.name == "estimate" else f"report-{self.name}.png"


def draw_sections(outcome: Outcome) -> list[Section]:
    """Return the sections of the report, without those that have nothing to show."""
    views = views_of(outcome)
    sections = [
        *_intervals(outcome),
        _series(outcome),
        _misfits(outcome, views),
        _estimate(outcome, views),
        _facies(outcome, views),
        _reference(outcome, views),
        _experiments(outcome, views),
        _wells(outcome),
        *_diagnostics(outcome),
    ]
    return [section for section in sections if section is not None and section.panels]


def _intervals(outcome: Outcome) -> Iterator[Section]:
    """Yield the sections of predictions, scalar parameters and measured flows."""

    def section(name: str, heading: str, caption: str, drawn: list[Panel], count: int) -> Section:
        if count > len(drawn):
            caption += f" The first {len(drawn)} are drawn."
        return Section(name, heading, caption, drawn, 2 if len(drawn) in (1, 2, 4) else 3)

    found, words = outcome.summary.get("predictions", []), outcome.problem.words
    caption = (
        f"{words.signs} A change is with the scenario less without it. Grey is the interval that "
        "there would be without the data; the table says how much of its spread is left."
    ).strip()
    caption, level = (
        " ".join([caption, *describe_intervals(outcome.summary)]),
        level_of(outcome.summary),
    )
    yield section(
        "predictions", "Predictions", caption, intervals.draw_predictions(found), len(found)
    )
    found = outcome.summary.get("parameters", [])
    caption = (
        f"Each was estimated with the field, and is named {words.named_by}. Where the "
        "interval has hardly narrowed, the data say little about the number."
    )
    if not outcome.summary.get("predictions"):
        caption = " ".join([caption, *describe_intervals(outcome.summary)])
    drawn = intervals.draw_parameters(found)
    yield section("parameters", "Uncertain numbers", caption, drawn, len(found))
    if flows := (outcome.wells or {}).get("flow"):
        caption = (
            f"{words.signs} The bar is the measurement's {percent(level)} interval. A held-out "
            "value is predicted without that measurement."
        ).strip()
        drawn = intervals.draw_flows(flows, level)
        yield section(
            "flows",
            f"Measured {words.total}s" + units.in_brackets(outcome.summary, "flow"),
            caption,
            drawn,
            len(flows.samples),
        )


def _series(outcome: Outcome) -> Section:
    """Return the section of observed and simulated time series."""
    groups = series.group_series(outcome)
    drawn = [series.draw_series(outcome, *each) for each in groups[: series.MOST_PANELS]]
    caption = (
        "Dots are the readings, thinned. The line is the estimate's, and "
        f"{percent(level_of(outcome.summary))} of readings should lie in its band. A long series "
        "is fitted by a few means over time."
    )
    if len(groups) > len(drawn):
        caption += f" The first {len(drawn)} of {len(groups)} panels are drawn."
    return Section("series", "Series in time", caption, drawn, 2 if len(drawn) in (1, 2, 4) else 3)


def _misfits(outcome: Outcome, views: MeshViews) -> Section:
    """Return the section of residual maps."""
    caption = (
        f"{findings.fitted_errors(outcome.summary)} Most misfits should lie within two errors, "
        "with signs that mix: a patch of one sign points to a wrong boundary or a missing source."
    )
    if outcome.summary.get("flagged"):
        caption += " Flagged samples are measured against the typical error of the others."
    if (count := len(misfit_groups(outcome))) > MOST_GROUPS:
        caption += f" The first {MOST_GROUPS} of {count} sets of readings are drawn."
    in_layers = outcome.problem.layers is not None
    if outcome.problem.dim == 3 and not in_layers:
        caption += " Every view shows all samples, whatever their distance from its slice."
    columns = 2 if in_layers else views.columns(2)
    return Section("misfits", "Misfits", caption, draw_misfits(outcome, views), columns)


def _state(outcome: Outcome, state: int, within: str = "") -> Iterator[FieldPlot]:
    """Yield plots of u or of each of its components in one state, with sources and observations."""
    stds = None if outcome.u_std is None else outcome.u_std[state]
    parts = [("u", outcome.u[state], stds)]
    if columns := outcome.components:
        end = f":{outcome.problem.experiments[state - 1]}" if state else ""
        numbers = range(outcome.component_count)
        parts = [
            (f"u_{n}", columns[f"u_{n}{end}"], columns.get(f"u_std_{n}{end}")) for n in numbers
        ]
    for n, (name, u, std) in enumerate(parts):
        yield FieldPlot(
            name + within + units.in_brackets(outcome.summary, "u"),
            u,
            ColourScale.around(u, colours=_U_COLOURS),
            [*source_marks(outcome, state), *reading_marks(outcome, "u", state, n)],
            boundaries=True,
            std=std,
            level=level_of(outcome.summary),
        )


def _unknown_field(outcome: Outcome, name: str) -> Iterator[FieldPlot]:
    """Yield plots of an unknown field and of its standard deviation."""
    values, std, label = outcome.fields[name], outcome.fields_std.get(name), safe_label(name)
    in_layers, marks = outcome.problem.layers is not None, well_marks(outcome, name)
    yield FieldPlot(
        label + units.in_brackets(outcome.summary, name),
        values,
        ColourScale.around(values),
        reading_marks(outcome, name),
        std=std,
        level=level_of(outcome.summary),
        by_layer=[values] * in_layers,
    )
    if in_layers and outcome.wells is not None:
        change, title = values - outcome.problem.base_log_k, "Change of log_k from the model's own"
        yield FieldPlot(title, change, ColourScale.signed(change), marks)
    if std is not None:
        yield FieldPlot(f"Standard deviation of {label}", std, ColourScale.from_zero(std), marks)


def _is_still(outcome: Outcome) -> bool:
    """Return whether nothing happens in the first state, as may be before the experiments."""
    return bool(len(outcome.u) > 1 and np.ptp(outcome.u[0]) <= 1e-6 * np.ptp(outcome.u))


def estimate_plots(outcome: Outcome) -> list[FieldPlot]:
    """Return the plots of the fields and of u, and of their standard deviations."""
    plots = [plot for name in outcome.fields for plot in _unknown_field(outcome, name)]
    for plot in () if _is_still(outcome) else _state(outcome, 0):
        plots.append(plot)
        if (std := plot.std) is not None:
            title = f"Standard deviation of {plot.title}"
            plots.append(FieldPlot(title, std, ColourScale.from_zero(std), well_marks(outcome)[:1]))
    return plots + [_further_field(outcome, name) for name in outcome.more_fields]


def _estimate(outcome: Outcome, views: MeshViews) -> Section:
    """Return the main section, which has the `estimate_plots`."""
    names, words = list(outcome.fields), outcome.problem.words
    caption = f"{names[0]} is {words.unknown}, and u {words.state}."
    if len(names) > 1:
        caption = f"{join_names(names)} are the unknown fields, and u is the solution."
    if outcome.components:
        caption += " The components of u are counted from 0, through any parts of a mixed space."
    if outcome.problem.nodes is not None and not _is_still(outcome):
        caption += " Each cell shows u at its centroid."
    if "unexplained" in outcome.more_fields:
        caption += (
            f" The unexplained {words.inflow} is what the data ask for beyond the given sources."
        )
    if outcome.log_k_std is not None:
        level = level_of(outcome.summary)
        caption += (
            f" If the prior is right, {percent(level)} of true values lie within "
            f"{normal_reach(level):.2g} standard deviations."
        )
    if outcome.problem.layers is not None:
        time = outcome.summary["mesh"].get("time_of_u")
        when = "the end of the run" if time is None else f"time {time:g}, the last that is read"
        caption += f" log_k has a scale for each layer, and u is that at {when}."
    elif outcome.problem.dim == 3:
        caption += (
            " Each slice shows the points in the cells that it cuts, and those within "
            f"{NEAR:.0%} of the mesh's extent on either side."
        )
    if outcome.transient and not _is_still(outcome) and outcome.problem.layers is None:
        caption += f" u is that at time {outcome.transient.times[-1]:g}."
    heading = "Fields" if outcome.wells is None else "Estimate"
    return Section(
        "estimate", heading, caption, views.draw(*estimate_plots(outcome)), views.columns(2)
    )


def _further_field(outcome: Outcome, name: str) -> FieldPlot:
    """Return the plot of an estimated field besides log_k, as a logarithm if its range is wide."""
    values, grid, layers = outcome.more_fields[name], outcome.problem.grid, outcome.problem.layers
    if name == "unexplained" and (grid is not None or layers is not None):
        rates = values / (grid.volumes if grid else layers.layout.areas)
        net = "per unit size; in all" if grid else "per unit area; in all layers"
        net += f" {values.sum():.3g}"
        title = f"Unexplained {outcome.problem.words.inflow}"
        return FieldPlot(title, rates, ColourScale.signed(rates), subtitle=net)
    if np.nanmax(values) > 2 * np.nanmin(values) > 0:
        name, values = f"ln {name}", np.log(values)
    return FieldPlot(safe_label(name, 32), values, ColourScale.around(values))


def _facies(outcome: Outcome, views: MeshViews) -> Section | None:
    """Return the map of the probability of the first facies, if the prior has facies."""
    if outcome.probability is None:
        return None
    facies = (outcome.summary["settings"].get("prior") or {}).get("facies")
    plot = FieldPlot(
        "Probability of the first facies",
        outcome.probability,
        ColourScale(0, 1, "PuOr_r"),
        well_marks(outcome)[1:],
        f"log_k = {facies[0]:g}" if facies else "",
    )
    caption = "Near one half, the data do not tell the two facies apart."
    return Section("facies", "Facies", caption, views.draw(plot), views.columns(2))


def _reference(outcome: Outcome, views: MeshViews) -> Section | None:
    """Return maps of the estimate beside the reference field, if there is one."""
    if (reference := outcome.reference) is None:
        return None
    of_u, truths = (
        units.in_brackets(outcome.summary, "u"),
        outcome.problem.fields_in_cells(reference.log_k),
    )
    plots = [plot for each in truths.items() for plot in _beside_truth(outcome, *each)]
    if reference.u is not None:
        error, rmse = outcome.u[0] - reference.u, outcome.summary["errors"]["u"]["rmse"]
        scale = ColourScale.around(reference.u, outcome.u[0], colours=_U_COLOURS)
        plots += [
            FieldPlot(f"Reference u{of_u}", reference.u, scale),
            FieldPlot(f"Computed u{of_u}", outcome.u[0], scale),
            FieldPlot(
                f"Error of u{of_u}", error, ColourScale.signed(error), subtitle=f"RMSE {rmse:.3g}"
            ),
        ]
    caption = (
        "A field and its reference share one scale. An error is the field minus the reference, "
        "which serves for scoring alone."
    )
    return Section("reference", "Against the reference", caption, views.draw(*plots), 3)


def _beside_truth(outcome: Outcome, name: str, truth: Floats) -> list[FieldPlot]:
    """Return plots of a true field, of its estimate and of their difference."""
    label, first = safe_label(name), outcome.unrefined
    with_unit = label + units.in_brackets(outcome.summary, name)
    kind = "Given" if outcome.wells is None else "Estimated"
    estimates = [(f"{kind} {with_unit}", f"Error of {label}", outcome)]
    if first is not None:
        estimates.append((f"{label} by PICKLE alone", "Error of PICKLE alone", first))
    shown = [truth, *(each.fields[name] for *_, each in estimates)]
    scale = ColourScale.around(*shown)
    signed = ColourScale.signed(*(values - truth for values in shown))
    plots = [FieldPlot(f"Reference {with_unit}", truth, scale, by_layer=shown)]
    for title, error_title, each in estimates:
        rmse = f"RMSE {each.summary['errors'][name]['rmse']:.3g}"
        plots.append(FieldPlot(title, each.fields[name], scale, by_layer=shown))
        plots.append(FieldPlot(error_title, each.fields[name] - truth, signed, subtitle=rmse))
    if first is not None:
        # The refined estimate's pair stays beside the reference, and this pair below it.
        plots.insert(3, FieldPlot("Change by the refinement", shown[1] - shown[2], signed))
    return plots


def _experiments(outcome: Outcome, views: MeshViews) -> Section:
    """Return a map of u in each experiment. A 3D one is sliced at its first well."""
    problem, drawn = outcome.problem, []
    most = max(_MOST_EXPERIMENTS // outcome.component_count, 1)
    for state, name in enumerate(problem.experiments[:most], 1):
        wells = [term for term in problem.sources_of(state) if term.kind == "well"]
        own = views
        if problem.dim == 3 and wells and len(wells[0].places):
            own = views_of(outcome, problem.centroids[wells[0].places[0]])
        drawn += own.draw(
            *_state(outcome, state, f" in experiment {state}: {safe_label(name, 22)}")
        )
    names = (f"{state}: {name}" for state, name in enumerate(problem.experiments, 1))
    what = (
        f"The states at time {outcome.transient.times[-1]:g}"
        if outcome.transient
        else "Further steady states"
    )
    caption = f"{what} of the same medium, each on its own scale. {'; '.join(names)}."
    if len(problem.experiments) > most:
        caption += f" The first {most} are drawn; experiments.csv holds all."
    columns = {2: 2, 4: 2, 16: 4}.get(len(drawn), 3)
    columns = views.columns(
        outcome.component_count if outcome.component_count in (2, 3) else columns
    )
    return Section("experiments", "Experiments", caption, drawn, columns)


def _wells(outcome: Outcome) -> Section | None:
    """Return the scatter plots of simulated and held-out values against the observed ones."""
    if outcome.wells is None:
        return None
    drawn, first = [], (outcome.unrefined and outcome.unrefined.wells) or {}
    read = replace(outcome, wells=first).readings_by_quantity() if first else {}
    fields = {name: outcome.wells[name] for name in outcome.fields}
    for quantity, well in (outcome.readings_by_quantity() | fields).items():
        if len(well.samples):
            name = safe_label(well.quantity(quantity)) + units.in_brackets(
                outcome.summary, quantity
            )
            drawn.append(charts.draw_fit(name, well, (first | read).get(quantity)))
            if well.held_out is not None:
                drawn.append(charts.draw_held_out(name, well))
    caption = "Points on the diagonal agree. Simulated u is a forward solve with the estimate."
    place = outcome.problem.words.place
    if any(name.startswith("expression") for name in outcome.quantities_read()):
        caption += (
            " Each component of an `of` is an expression, numbered in the order of first use."
        )
    if validation := outcome.summary["validation"]:
        caption += (
            f" A held-out prediction is made without its sample ({validation['method']}), so it "
            f"shows what to expect at a new {place}."
        )
    return Section("wells", f"Fit at the {place}s", caption, drawn)


def _diagnostics(outcome: Outcome) -> Iterator[Section]:
    """Yield the sections of the water budget, the spectra and the convergence."""
    summary = outcome.summary
    if "budget" in summary:
        budgets = {"Water budget": summary["budget"]}
        for state, (name, budget) in enumerate(summary["experiment_budgets"].items(), 1):
            if state <= _MOST_EXPERIMENTS:
                budgets[f"Experiment {state}: {safe_label(name)}"] = budget
        unit = units.in_brackets(summary, "flow")
        drawn = [charts.draw_budget(title, budget, unit) for title, budget in budgets.items()]
        yield Section(
            "budget", "Water budget", "What enters and leaves, by kind of condition.", drawn
        )

    def series(key: str) -> list[tuple[str, list[float]]]:
        found = (summary.get(key) or {}).items()
        return [(name, values) for name, values in found if np.isfinite(values).any()]

    fields = safe_label(join_names(list(outcome.fields)), 32)
    yield Section(
        "spectra",
        "Spectra",
        "The variance that each term of the expansions carries. A slow decay calls for more terms.",
        [
            charts.draw_spectrum(fields if n == "log_k" else n, each)
            for n, each in series("spectra")
        ],
    )
    yield Section(
        "convergence",
        "Convergence",
        "The objective after each step. It is redefined between the stages of a continuation, so "
        "it may rise there, and the objectives of different panels cannot be compared.",
        [charts.draw_history(*each) for each in series("history")],
    )
