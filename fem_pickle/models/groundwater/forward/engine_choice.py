"""A site's model gets the cheapest engine that is right, and time steps that suit its data."""

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.models.groundwater.forward.model import SKIN_STD, FlowModel
from fem_pickle.models.groundwater.forward.steady import SteadyFlow, SteadyTwoPointFlow
from fem_pickle.models.groundwater.forward.stepped import DENSITIES, SteppedFlow
from fem_pickle.models.groundwater.forward.system import FlowSystem
from fem_pickle.models.groundwater.forward.transient import TransientFlow
from fem_pickle.models.groundwater.site import Site
from fem_pickle.models.observations.data import Readings
from fem_pickle.models.observations.merging import short_list
from fem_pickle.models.observations.operator import ObservationOperator
from fem_pickle.models.parameters import Quantity, Role, Uncertain

# The error of the time steps stays below this share of a reading's error, or of the changes in
# time. A forward solve has the last share alone.
_OF_ERROR, _OF_CHANGE, _OF_CHANGE_FORWARD = 0.3, 3e-3, 5e-4
_CASING_FACTOR = 3.0


def model_on(
    system: FlowSystem,
    operator: ObservationOperator,
    outputs: Floats,
    needs_superposition: bool = False,
    density: int = DENSITIES[1],
) -> FlowModel:
    """Return the model on the steady, the superposition or the stepped engine."""
    site = system.site
    if not site.is_linear:
        return SteppedFlow(system, operator, outputs, density=density)
    if site.is_in_time or needs_superposition:
        return TransientFlow(system, operator, outputs)
    return (SteadyFlow if site.scheme.nodes else SteadyTwoPointFlow)(system, operator, outputs)


def model_like(site: Site, operator: ObservationOperator, like: FlowModel) -> FlowModel:
    """Return a model of a site under some scenario, with the parameters and the steps of `like`."""
    system, density = like.system, like.density if isinstance(like, SteppedFlow) else DENSITIES[0]
    if site is not system.site:  # nothing has tested the steps of a scenario, so they are short
        system, density = system.on(site), max(density, DENSITIES[3])
    return model_on(system, operator, like.outputs, density=density)


def model_for_data(
    site: Site,
    operator: ObservationOperator,
    data: Readings,
    level: float | None,
    notes: list[str],
    needs_superposition: bool,
) -> FlowModel:
    """Return the model that is inverted, with steps that suit the data at a uniform log_k."""
    system = FlowSystem(site, _well_details(site, operator, notes))
    outputs = site.outputs if len(site.outputs) else np.array([operator.last_read])
    # PICKLE takes each observation from one state. A drawdown needs two, which superposition joins.
    model = model_on(system, operator, outputs, needs_superposition or operator.are_drawdowns.any())  # type: ignore[arg-type]
    if isinstance(model, SteppedFlow) and level is not None:
        values = model.parameters.join(np.full(len(site.cells), level))
        model = model.refined(values, _OF_ERROR * data.std, _OF_CHANGE)
    model.data, model.level = data, level or 0.0
    return model


def forward_model(site: Site, log_k: Floats, outputs: Floats) -> tuple[FlowModel, Floats]:
    """Return a model with no observations, and its parameters for this log_k."""
    model = model_on(FlowSystem(site), ObservationOperator.empty(site.cells.dim), outputs)
    values = model.parameters.join(log_k)
    if isinstance(model, SteppedFlow):
        model = model.refined(values, 0.0, _OF_CHANGE_FORWARD)
    return model, values


def _well_details(site: Site, operator: ObservationOperator, notes: list[str]) -> list[Quantity]:
    """Return an uncertain skin and casing for each well that is read as it pumps, and has none."""
    found, cased = dict[str, Quantity](), set[tuple[float, ...]]()
    for well in site.table.wells if site.is_in_time else ():
        condition, places = site.table.condition_of(well.row), operator.places
        is_at_well = np.all(places.points == well.point, axis=1) & (places.cells >= 0)
        is_pumping = (operator.states == well.state) | (well.state == 0)
        if len(condition.cells) > 1 or not (is_at_well[operator.place_of] & is_pumping).any():
            continue
        wanted: dict[Role, Uncertain] = {"skin": Uncertain(0.0, std=SKIN_STD)}
        if tuple(well.point) not in cased:
            wanted["casing"] = Uncertain(well.radius, factor=_CASING_FACTOR)
        cased.add(tuple(well.point))
        for role, stated in (each for each in wanted.items() if not condition.quantity(each[0])):
            name, given = f"{condition.key}.{role}", np.full(1, stated.value)
            quantity = Quantity(name, role, given, np.ones(1), True, well.point[None])
            found[name] = quantity.with_prior(stated, name)
    if found:
        notes.append(
            "A level read in a pumped well also shows that well's skin and storage, so these are "
            f"estimated too: {short_list(found)}. Give skin and casing if they are known."
        )
    return list(found.values())
