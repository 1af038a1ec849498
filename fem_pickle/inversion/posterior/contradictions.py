"""Numbers that were given as certain, and that the data speak against.

A score test at the estimate picks the suspects. But that estimate, its kernel and its errors have
all bent to the wrong number. So each suspect is freed, everything is fitted again, and it is named
if the evidence then rises clearly.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import SolveError
from fem_pickle.inversion.descent.data_covariance import DataCovariance
from fem_pickle.inversion.descent.gaussian_map import EXACT, Search, find_map
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.descent.tempering import stage_at
from fem_pickle.inversion.posterior.laplace import Laplace
from fem_pickle.inversion.posterior.suspects import (
    FACTOR,
    OFFSET,
    SuspectSolution,
    WithSuspect,
    suspects_of,
)
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.prior.empirical_bayes import fit_hyperparameters
from fem_pickle.inversion.prior.errors.many import representatives, thinned
from fem_pickle.inversion.prior.noise import Noise
from fem_pickle.inversion.prior.start import Start
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.models.interface import Linearised
from fem_pickle.models.spaces import ScalarParameter
from fem_pickle.models.words import Words

# In standard deviations of the score test.
_SUSPICIOUS = 2.3
_MOST_TRIED = 3
# The share of its effect on the readings below which the estimate has evaded a number.
_SILENCED = 0.25
# Gains of log evidence: one that chance does not bring, and a gap that does not rule a rival out.
_CLEAR, _CLOSE = 5.0, 2.0


@dataclass(frozen=True)
class Contradiction:
    """A number, the value that the data prefer with its std, and the gain of log evidence."""

    number: ScalarParameter
    preferred: float
    std: float
    gain: float
    words: Words

    @property
    def about(self) -> str:
        return {OFFSET: f"the {self.words.zero} of u", FACTOR: "the unit of u"}.get(
            self.number.name, self.number.name
        )

    @property
    def finding(self) -> str:
        name, value = self.number.name, f"{_rounded(self.preferred, self.std)} ± {self.std:.2g}"
        if name == OFFSET:
            return f"All readings of u share an offset of about {value} from the model."
        if name == FACTOR:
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
        if number.name == OFFSET:
            return self.words.check_zero
        if number.name == FACTOR:
            return self.words.check_unit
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


def name_contradictions(
    stated: InverseProblem, context: RunContext, prior: ConditionedPrior, laplace: Laplace
) -> list[Contradiction]:
    """Return the suspect that explains the data best, if clearly, and close rivals. Collective.

    Each suspect is tried in the exact equation, since its residual would hide a wrong source. It
    must then explain the data better than that residual does.
    """
    problem = stated.at_centres() if prior.noise.at_centres else stated
    found, few = [], thinned(laplace.problem)
    if laplace.covariance is not None and (few is not laplace.problem or prior.residual):
        point = laplace.covariance.point
        if few is not laplace.problem:
            point = Linearisation(few, prior.link, laplace.point.latent)
        point = point.without_last_scalars(replace(few, model=problem.model))[0]
        variances = laplace.variances[representatives(problem.readings)]
        covariance, problem = DataCovariance(point, prior.gaussian), thinned(problem)
        laplace = Laplace(
            prior.gaussian, point, covariance, variances, doubts_mean=prior.doubts_mean
        )
    if suspects := _screen(laplace):
        to_beat = _refit(problem, context, prior)[0]
        if prior.residual:
            with_residual = prior.residual.summary["log_evidence"] - _cost(problem, prior.noise)
            to_beat = max(to_beat, with_residual)
        suspects = suspects if np.isfinite(to_beat) else []  # any that solved would seem to win
    for model in suspects:
        score, mean, std = _refit(replace(problem, model=model), context, prior)
        number = model.suspect
        value, std = number.at(mean), abs(number.slope(mean)) * std
        found.append(Contradiction(number, value, std, score - to_beat, stated.words))
    found.sort(key=lambda each: -each.gain)
    # In wild ground the Gaussian prior is itself further off, and a freed number makes up for that.
    clear = _CLEAR + (prior.first.kernels[0] if prior.first else prior.kernel).std ** 2 / (
        2 * problem.fields[0].unit ** 2
    )
    named = [each for each in found if found[0].gain > clear and each.gain > found[0].gain - _CLOSE]
    if named:
        others = "".join(f" Or else: {each.finding}" for each in named[1:])
        context.journal.warn(f"{named[0].finding} {named[0].remedy}{others}")
    return named


def _screen(laplace: Laplace) -> list[WithSuspect]:
    """Return the inputs that would explain more of the linearised misfit than chance does."""
    problem, covariance, point = laplace.problem, laplace.covariance, laplace.point
    if covariance is None or not (suspects := suspects_of(problem, point.predicted)):
        return []
    values, solved = np.r_[point.link(point.latent), 0.0], dict[int, Linearised]()
    mean = laplace.whiten(
        laplace.partition.sum(covariance.point.sensitivities @ laplace.mean_shift.T)
    )

    def weighed(whitened: Floats) -> Floats:
        return whitened - mean @ np.linalg.solve(
            np.eye(mean.shape[1]) + mean.T @ mean, mean.T @ whitened
        )

    data, scores = laplace.whiten(covariance.innovation(problem.readings.values)), []
    for model in suspects:
        if id(model.inner) not in solved:
            solved[id(model.inner)] = model.inner.linearise(model.widened(values))
        column = SuspectSolution(model, values, solved[id(model.inner)]).by_suspect
        column = laplace.whiten(column[problem.readings.rows])
        score, variance = column @ weighed(data), 1 + column @ weighed(column)
        if model.suspect.name == FACTOR:
            # A factor scales the readings' prior covariance too, which adds a trace to its score.
            scaled = np.isin(problem.readings.rows, model.faulty)[:, None] * covariance.among
            trace = model.suspect.slope(0) * np.trace(laplace.whiten(laplace.whiten(scaled).T))
            score, variance = score - trace, variance + model.suspect.slope(0) * abs(trace)
        scores.append(abs(score) / np.sqrt(variance))
    silenced = _silenced(
        laplace, [each for each in suspects if each.suspect.name != FACTOR], solved
    )
    problem.count_solves((len(solved) + len(suspects)) * problem.states.count)
    scores = problem.comm.bcast(scores)
    tried = [suspects[i] for i in np.argsort(scores)[::-1][:_MOST_TRIED] if scores[i] > _SUSPICIOUS]
    tried += silenced[: _MOST_TRIED - len(tried)]
    # A wrong unit or datum makes every number look wrong, so those two are tried as well.
    return [
        each
        for each in suspects
        if each in tried or (tried and each.suspect.name in (OFFSET, FACTOR))
    ]


def _silenced(
    laplace: Laplace, suspects: list[WithSuspect], solved: dict[int, Linearised]
) -> list[WithSuspect]:
    """Factors that move the readings far less at the estimate than at the prior's mean.

    An estimate evades a conductance that is far too low by sending no water through it. That
    leaves the score test nothing to see.
    """
    point, rows = laplace.point, laplace.problem.readings.rows
    if not (factors := [each for each in suspects if each.suspect.factor != 1]):
        return []
    after, before = (np.r_[point.link(each), 0.0] for each in (point.latent, laplace.prior.mean))
    inner, errors, found = factors[0].inner, np.sqrt(laplace.variances), []
    places = (after, solved[id(inner)]), (before, inner.linearise(factors[0].widened(before)))
    laplace.problem.count_solves((1 + 2 * len(factors)) * len(point.states))
    for model in factors:
        now, then = (
            np.linalg.norm(SuspectSolution(model, *each).by_suspect[rows] / errors)
            for each in places
        )
        if laplace.problem.comm.bcast(bool(now < _SILENCED * then and then > _SUSPICIOUS)):
            found.append(model)
    return found


def _refit(
    problem: InverseProblem, context: RunContext, prior: ConditionedPrior
) -> tuple[float, float, float]:
    """The log evidence with errors fitted, and the mean and std of the last parameter."""
    assert prior.first is not None
    start = Start(replace(problem, fits_errors=True, fits_model_error=False), prior.first)
    try:
        fit = fit_hyperparameters(start, context.aside())
        noisy, found = (
            fit.noise.added_to(start.problem),
            fit.prior(start),
        )
        search = Search(noisy, found.gaussian, found.link)
        result = find_map(
            search, context.aside(), [stage_at(noisy, start.units, EXACT, 0.1, 10)], fit.weights
        )
    except SolveError:
        return -np.inf, 0.0, 1.0
    laplace = Laplace(
        found.gaussian,
        result.point,
        result.covariance,
        result.objective.variances,
        doubts_mean=prior.doubts_mean,
    )
    score = fit.best.score - _cost(problem, fit.noise)
    return problem.comm.bcast(
        (float(score), float(result.point.latent[-1]), float(laplace.latent_std[-1]))
    )


def _cost(problem: InverseProblem, noise: Noise) -> float:
    """Return minus the log prior of the outliers, each of which is a choice among all data."""
    outliers = np.count_nonzero(noise.sample_misses) + np.count_nonzero(noise.reading_misses)
    return float(outliers * np.log(len(problem.log_k) + len(problem.readings)))
