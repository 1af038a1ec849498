"""Numbers that were given as certain, and that the data speak against.

Each suspect is one more column of the linearised model. It is named if freeing it would raise the
evidence clearly.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.journal import Journal
from fem_pickle.inversion.posterior.laplace import Laplace
from fem_pickle.models.spaces import Number

_OFFSET, _FACTOR = "observations.u offset", "observations.u factor"
# Gains of log evidence: one that chance does not bring, and a gap that does not rule a rival out.
_CLEAR, _CLOSE = 5.0, 2.0


@dataclass(frozen=True)
class Contradiction:
    """A number, the value that the data prefer with its std, and the gain of log evidence."""

    number: Number
    preferred: float
    std: float
    gain: float

    @property
    def about(self) -> str:
        return {_OFFSET: "the datum of u", _FACTOR: "the unit of u"}.get(
            self.number.name, self.number.name
        )

    @property
    def finding(self) -> str:
        name, value = self.number.name, f"{_rounded(self.preferred, self.std)} ± {self.std:.2g}"
        if name == _OFFSET:
            return f"All readings of u share an offset of about {value} from the model."
        if name == _FACTOR:
            return f"All readings of u differ from the model's by a factor of about {value}."
        if self.number.meaning == "value":
            return (
                f"{name} is given as {self.number.centre:.6g}, but the data prefer about {value}."
            )
        what = "an offset" if self.number.meaning == "offset" else "a factor"
        return f"{name} is given as certain, but the data prefer {what} of about {value} on it."

    @property
    def remedy(self) -> str:
        number = self.number
        if number.name == _OFFSET:
            return "Check that the readings and the boundaries' levels have the same datum."
        if number.name == _FACTOR:
            return "Check that the readings and the model have the same unit: a metre is 3.28 feet."
        ratio = self.preferred / number.centre if number.centre else -1.0
        if number.meaning == "offset" or (
            number.meaning == "value" and not 0 < ratio < 0.7 and not ratio > 1.5
        ):
            width = f"std = {abs(self.preferred - number.centre):.2g}"
        else:
            width = f"factor = {max(2.0, abs(ratio), 1 / abs(ratio)):.2g}"
        value = f"value = {number.centre:.6g}, " if number.meaning == "value" else ""
        return f"Correct it, or let it be estimated: {number.name} = {{ {value}{width} }}."

    def summary(self) -> dict[str, Any]:
        numbers = {
            "given": self.number.centre,
            "preferred": self.preferred,
            "std": self.std,
            "log_evidence_gain": self.gain,
        }
        return {
            "name": self.number.name,
            "about": self.about,
            **numbers,
            "finding": self.finding,
            "remedy": self.remedy,
        }


def _rounded(value: float, std: float) -> str:
    """To the digits that its std leaves."""
    return f"{value:.{int(np.clip(np.log10(abs(value) / std + 1e-300) + 2, 2, 8))}g}"


def name_contradictions(laplace: Laplace, journal: Journal) -> list[Contradiction]:
    """The suspect that explains the data best, if clearly, and close rivals. Collective."""
    found = laplace.partition.comm.bcast(find_contradictions(laplace))
    named = [
        each for each in found if found[0].gain > _CLEAR and each.gain > found[0].gain - _CLOSE
    ]
    if named:
        others = "".join(f" Or else: {each.finding}" for each in named[1:3])
        journal.warn(f"{named[0].finding} {named[0].remedy}{others}")
    return named[:3]


def find_contradictions(laplace: Laplace) -> list[Contradiction]:
    """All suspects, the strongest first. Collective."""
    problem, covariance, point = laplace.problem, laplace.covariance, laplace.point
    if covariance is None:
        return []
    numbers, columns = _suspects(point)
    nuisance = laplace.whiten(
        laplace.partition.sum(covariance.point.sensitivities @ laplace.mean_shift.T)
    )
    data = laplace.whiten(covariance.innovation(problem.readings.values))

    def weighed(whitened: Floats) -> Floats:
        return whitened - nuisance @ (nuisance.T @ whitened) / (1 + np.sum(nuisance**2))

    total, found = data @ weighed(data), []
    for number, column in zip(numbers, laplace.whiten(columns).T, strict=True):
        pull, stiffness = column @ weighed(data), 1 + column @ weighed(column)
        explained = min(pull**2 / stiffness / total, 1 - 1e-9)
        gain = -(len(data) * np.log1p(-explained) + np.log(stiffness)) / 2
        score = pull / stiffness
        found.append(
            Contradiction(
                number, number.at(score), abs(number.slope(score)) / np.sqrt(stiffness), gain
            )
        )
    return sorted(found, key=lambda each: -each.gain)


def _suspects(point: Linearisation) -> tuple[list[Number], Floats]:
    """The numbers, and the change of the readings for one std of each."""
    problem, values = point.problem, point.link(point.latent)
    readings, at_points = problem.readings, problem.readings.places >= 0
    size = float(
        np.ptp(np.r_[readings.values[at_points], point.predicted[at_points], problem.states.levels])
    )
    numbers = [
        Number(_OFFSET, 0.0, std=size, meaning="offset"),
        Number(_FACTOR, 1.0, std=1.0, meaning="factor"),
    ]
    columns = [size * at_points, point.predicted * at_points]
    if (freed := problem.model.freed()) is not None:
        further = freed.parameters.numbers[len(problem.parameters.numbers) :]
        there = freed.linearise(np.pad(values, (0, len(further))))
        numbers += further
        columns += [
            there.jvp(np.pad(each, (len(values), 0)))[readings.rows]
            for each in np.eye(len(further))
        ]
        problem.count_solves((1 + len(further)) * problem.states.count)
    return numbers, np.array(columns).T
