"""`Chains` holds exact draws of the posterior, with their diagnostics."""

from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from fem_pickle.api.posterior import Posterior, split_by_name
from fem_pickle.api.progress import display_for
from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.inversion.journal import Journal, Progress
from fem_pickle.inversion.posterior.ensemble import Ensemble
from fem_pickle.inversion.posterior.quantiles import normal_reach
from fem_pickle.inversion.result import Inversion
from fem_pickle.inversion.sampling.diagnostics import Comparison, chain_warnings, compare, mixing
from fem_pickle.inversion.sampling.nuts import Nuts, run_chains
from fem_pickle.numerics.cores import using_cores
from fem_pickle.numerics.ranks import ending_all_ranks

# Every rank holds so many numbers a few times over, at 400 MB each time.
_MOST_NUMBERS = 50_000_000
# A value whose samples leave it less than this share of its prior std was given exactly.
_GIVEN = 1e-4


@dataclass(frozen=True, repr=False, eq=False)
class Chains:
    """The chains are whole on every rank. Printing them gives a table of their diagnostics.

    Attributes:
        fields: The draws of each of the estimate's `fields`, of shape (chains, draws, values).
        parameters: Those of the uncertain numbers, (chains, draws), and any "unexplained" inflow.
        predictions: Those of each prediction, (chains, draws). NaN marks a failed solve.
        z: The same draws in the coordinates of `Estimate.posterior`, (chains, draws, size).
        statistics: The sampler's, each (chains, draws), such as "diverging" and "failed_solve".
        r_hat: The rank-normalised split R-hat of each value, by the name of its quantity.
        ess: The bulk effective sample size, likewise.
        comparison: How far the estimate's own intervals are from the chains', by name.
        level: The probability of the intervals that are compared.
        warnings: The reasons not to trust the chains. Check them: nothing is printed.
    """

    fields: dict[str, Floats]
    parameters: dict[str, Floats]
    predictions: dict[str, Floats]
    z: Floats
    statistics: dict[str, Any]
    r_hat: dict[str, Floats]
    ess: dict[str, Floats]
    comparison: dict[str, Comparison]
    level: float
    warnings: list[str]

    def __repr__(self) -> str:
        (chains, draws, _), room = self.z.shape, max(map(len, self.r_hat))
        lines = [
            f"{chains} chain(s) of {draws:,} draws, with {self.statistics['n_steps'].mean():.0f} "
            f"gradients for each draw and {self.statistics['diverging'].sum():,} divergence(s).",
            f"The last three columns judge the estimate's own {100 * self.level:g}% intervals.",
            f"{'':{room}}  worst R-hat  least ESS  shift / std  width ratio  draws held",
        ]
        for name, r_hat in self.r_hat.items():
            line = f"{name:{room}}  {np.max(r_hat):11.3f}  {np.min(self.ess[name]):9.0f}"
            if own := self.comparison.get(name):
                line += f"  {own.shift:11.2f}  {own.width:11.2f}  {own.coverage:10.1%}"
            lines.append(line)
        return "\n".join(lines + [f"Warning: {each}" for each in self.warnings])

    def to_arviz(self) -> Any:
        """Return ArviZ's `xarray.DataTree`, with the groups "posterior" and "sample_stats"."""
        _require("to_arviz", "arviz")
        import arviz

        # xarray reads a slash as a path, and has these two names for its dimensions.
        posterior = {
            name.replace("/", "_") + "_" * (name in ("chain", "draw")): drawn
            for name, drawn in _joined(self.fields | self.parameters, self.predictions).items()
        }
        return arviz.from_dict({"posterior": posterior, "sample_stats": self.statistics})


def sample(posterior: Posterior, settings: Nuts, progress: Progress | bool | None) -> Chains:
    """Run the chains, and work out all that `Chains` holds. Collective."""
    inversion, density, problem = posterior._inversion, posterior._density, posterior._problem
    level, comm = inversion.context.level, problem.comm
    _require("sample", "mici", "arviz_stats")
    if settings.chains * settings.draws > (most := _MOST_NUMBERS // len(density.prior.mean)):
        raise InputError(
            f"Every rank holds all draws, so this problem can have {most:,} of them. Ask for fewer "
            "draws or chains, or call `sample` again with another seed."
        )
    with ending_all_ranks(comm), using_cores(comm):
        with display_for(progress, comm) as update, (journal := Journal(update)).stage("sampling"):
            statistics = run_chains(density, posterior.mode, settings, comm, journal.advance)
        values = density.values(z := statistics.pop("z"))
        fields, parameters = split_by_name(inversion, problem, values)
        predictions = _predictions(inversion, values)
        solved = {name: each for name, each in predictions.items() if np.isfinite(each).all()}
        every = _joined(fields | parameters, solved)
        r_hat, ess = dict[str, Floats](), dict[str, Floats]()
        for name, drawn in every.items():
            r_hat[name], ess[name] = mixing(drawn)
        compared = {
            name: compare(every[name], stated, level)
            for name, stated in _intervals(posterior).items()
            if name in every
        }
    warnings = posterior.warnings + chain_warnings(r_hat, ess, statistics, settings)
    if len(solved) < len(predictions):
        warnings.append(
            "The predictions cannot be solved for some draws. They are NaN there, and have no "
            "diagnostics. Check whether a scenario is too strong for the model."
        )
    comparison = {name: each for name, each in compared.items() if each}
    return Chains(
        fields, parameters, predictions, z, statistics, r_hat, ess, comparison, level, warnings
    )


def _require(caller: str, *modules: str) -> None:
    if absent := [name.replace("_", "-") for name in modules if find_spec(name) is None]:
        raise ImportError(
            f"`{caller}` needs {' and '.join(absent)}. Run: pip install {' '.join(absent)}"
        )


def _joined(unknowns: dict[str, Floats], predictions: dict[str, Floats]) -> dict[str, Floats]:
    """Return both under one set of names. A prediction whose name is taken gets a prefix."""
    return unknowns | {
        "prediction." * (name in unknowns) + name: each for name, each in predictions.items()
    }


def _predictions(inversion: Inversion, values: Floats) -> dict[str, Floats]:
    """Return each prediction for the parameters `values`, (chains, draws, parameters)."""
    if not (questions := inversion.plan.questions):
        return {}
    members = Ensemble(inversion.problem, values.reshape(-1, values.shape[-1]))
    found = members.simulate(questions.model)
    found = found if found.size else np.full((len(members), len(questions.names)), np.nan)
    return dict(zip(questions.names, found.T.reshape(-1, *values.shape[:2]), strict=True))


def _intervals(posterior: Posterior) -> dict[str, Floats]:
    """Return the estimate and the ends of its own interval, of shape (3, ...), by name.

    A field without error bars, or of facies, has those of the Laplace posterior.
    """
    inversion, density = posterior._inversion, posterior._density
    fit, laplace, cells = inversion.fit, inversion.posterior, inversion.problem.cells
    reaches = normal_reach(inversion.context.level) * np.array([[0.0], [-1.0], [1.0]])
    if fit.log_k_std is not None and density.link.is_linear:
        fields = fit.log_k + reaches * fit.log_k_std
    else:
        fields = density.link(laplace.point.latent + reaches * laplace.latent_std)[:, : len(cells)]
        fields[1:] = np.sort(fields[1:], axis=0)
    is_given = laplace.prior.variance < (_GIVEN * density.prior.scales) ** 2
    fields[:, is_given[: len(cells)]] = np.nan
    fields += posterior._problem.base_log_k
    numbers, predictions = (
        {each.name: np.array([each.value, each.low, each.high]) for each in rows}
        for rows in (inversion.numbers, inversion.predictions)
    )
    by_field = {name: fields[:, own] for name, own in cells.entries_by_name.items()}
    return _joined(numbers | by_field, predictions)
