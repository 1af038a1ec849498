"""A prediction's scenario adds sources to a site, which act from time 0 on.

Wells and recharge leave the matrix as it is, so they only make a further state. Any other source
makes a site of its own.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_pickle.base.errors import InputError
from fem_pickle.models.digest import contents, digest
from fem_pickle.models.groundwater.condition_table import ConditionTable
from fem_pickle.models.groundwater.placement import INFLOWS, ON_FACES, PlacedCondition, place
from fem_pickle.models.groundwater.site import Site
from fem_pickle.models.problem import Scenario


def with_scenarios(
    site: Site, scenarios: Sequence[Scenario]
) -> tuple[Site, list[tuple[Site | None, int]]]:
    """Return the site with further states, and each scenario's own site, or None, and state."""
    table, found = site.table, list[tuple[Site | None, int]]()
    own, *added = table.by_state()
    added, states = [[], *added], dict[tuple[int, str], int]()
    for scenario in scenarios:
        sources, state = _placed(site, scenario), scenario.state
        inflows = [each for each in sources if each.kind in INFLOWS]
        if len(inflows) < len(sources):
            changed = ConditionTable(table.grid, own + added[state] + sources, [])
            before = None
            if site.is_in_time and site.start is None:  # the steady start precedes the scenario
                before = ConditionTable(table.grid, own, [added[state] + inflows])
            if before and len(before.wells) > len(changed.wells):
                raise InputError(
                    f"{scenario.label}: this fixes u in the cell of a well. Move one of them."
                )
            found.append((replace(site, table=changed, before=before), 0))
            continue
        if sources:  # equal scenarios share a state, unless a flow names one of their sources
            same = digest(contents(sources, np.float64)) + (scenario.key if scenario.flow else "")
            state = states.setdefault((state, same), len(added))
            added += [added[scenario.state] + sources] * (state == len(added))
        found.append((None, state))
    if states:
        site = replace(site, table=ConditionTable(table.grid, own, added[1:]))
    return site, found


def _placed(site: Site, scenario: Scenario) -> list[PlacedCondition]:
    found = [
        place(site.table.grid, source, scenario.label, f"{scenario.key}.source.{n}")
        for n, source in enumerate(scenario.sources)
    ]
    for each in found:
        if each.kind in ON_FACES:
            raise InputError(f"{each.label}: a scenario adds sources, not boundaries. Remove it.")
        if each.priors:
            raise InputError(
                f"{each.label}: {each.priors[0].name} is uncertain, but no data bear on a "
                "scenario. Give a plain number, and a prediction for each value of interest."
            )
        if each.series and not site.is_in_time:
            raise InputError(
                f"{each.label}: the problem is steady, so it takes no series. Give a number."
            )
    return found
