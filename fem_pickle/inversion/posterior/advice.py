"""This module finds the predictions that the data barely constrain, and what would help most."""

from contextlib import suppress

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.inversion.posterior.design import choose_places
from fem_pickle.inversion.posterior.laplace import Laplace
from fem_pickle.inversion.posterior.predictions import Predicted, Questions, gradients
from fem_pickle.inversion.problem import RunContext

# A prediction is weak if the data leave this share of its prior std,
_WEAK = 0.7
# or if its interval reaches further than this share of its value.
_WIDE = 1.0
# A shift of log_k by channels beyond which the advice names them.
_CHANNELLED = 0.3
# The share to which a flow can usually be gauged.
_GAUGING = 0.05
# Each search for the best measurement costs many solves.
_MOST_SEARCHED = 6


def advise(
    questions: Questions,
    found: list[Predicted],
    laplace: Laplace,
    context: RunContext,
    channels: Floats | None,
    least_error: float,
) -> dict[str, str]:
    """Return a sentence for each weakly constrained prediction, by its name. Collective.

    No data could narrow a predicted head to less than `least_error`.
    """
    advice, words = {}, laplace.problem.words
    # The water balance alone may settle a prediction, which no data could then narrow.
    is_open = [each.high - each.low > 1e-4 * abs(each.value) for each in found]
    if (
        channels is not None
        and channels.max() > _CHANNELLED
        and (flow := _best_flow_to_measure(questions, laplace, channels))
    ):
        sentence = (
            "readings of u do not show whether so uneven a field holds channels, so this rests on "
            f"the prior. Measuring the flow through {flow} would settle it."
        )
        advice = {
            each.name: sentence
            for row, each in enumerate(found)
            if is_open[row] and not questions.levels[row]
        }
    weak = [
        row
        for row, (each, is_level) in enumerate(zip(found, questions.levels, strict=True))
        if each.std > _WEAK * each.prior_std > 3 * least_error * is_level
        or (not is_level and each.high - each.low > 2 * _WIDE * abs(each.value))
    ]
    if not (
        weak := laplace.partition.comm.bcast(
            [row for row in weak if is_open[row] or questions.levels[row]]
        )
    ):
        return advice
    rows = gradients(questions.model, laplace)
    return advice | {
        found[row].name: _best_measurement(questions, laplace, context, rows[row])
        if number < _MOST_SEARCHED
        else f"{words.suggest_for} finds the best {words.place}s for it."
        for number, row in enumerate(weak)
        if found[row].name not in advice
    }


def _best_flow_to_measure(questions: Questions, laplace: Laplace, channels: Floats) -> str | None:
    """Return the name of the total flow that channels would change most."""
    if not questions.totals or not questions.totals[1]:
        return None
    (model, names), values = questions.totals, laplace.point.latent
    change = model.simulate(values + channels).predicted - model.simulate(values).predicted
    return laplace.partition.comm.bcast(names[int(np.argmax(np.abs(change).round(9)))])


def _best_measurement(
    questions: Questions, laplace: Laplace, context: RunContext, target: Floats
) -> str:
    """Return a sentence on the measurement that would narrow a prediction most.

    `target` is the prediction's gradient by the Gaussian parameters, local to this rank.
    """
    problem, partition, options = laplace.problem, laplace.partition, dict[str, float]()
    entries = problem.states.points[: problem.states.shape[1] - problem.states.earlier]
    state = problem.first_stressed(laplace.point.states)
    for quantity, own in ({"u": np.arange(len(entries))} | problem.cells.entries_by_name).items():
        points = entries if quantity == "u" else problem.cells.centroids
        with suppress(InputError):  # every place has been measured
            places, gains, _ = choose_places(
                laplace, context, quantity, 1, own, None, state, target
            )
            at = problem.cells.in_words(points[places[0]])
            options[f"{quantity} at ({at})"] = gains[0]
    if questions.totals:
        model, names = questions.totals
        rows = np.vstack([target, gradients(model, laplace)])
        among = partition.sum(laplace.covary(rows) @ rows.T)
        errors = _GAUGING * model.simulate(laplace.point.link(laplace.point.latent)).predicted
        gains = among[0, 1:] ** 2 / np.maximum(
            among[0, 0] * (among.diagonal()[1:] + errors**2), 1e-300
        )
        options |= {
            f"the flow through {name}, to {_GAUGING:.0%},": gain
            for name, gain in zip(names, gains, strict=True)
        }
    best, gain = max(options.items(), key=lambda option: option[1], default=("", 0.0))
    if gain < 0.05:
        return "no single measurement would narrow it much; a finer mesh or a further test may."
    return f"measuring {best} would remove {gain:.0%} of its variance."
