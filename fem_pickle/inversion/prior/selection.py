"""From the user's prior and the samples to a resolved belief, with warnings about the fit."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.fields import fitting
from fem_pickle.fields.kernels import FAMILIES, Family, Kernel
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.prior.conditioned import Belief, condition
from fem_pickle.inversion.prior.facies import shortened
from fem_pickle.inversion.prior.joint_fit import JointFit, fit_jointly
from fem_pickle.inversion.problem import Task
from fem_pickle.inversion.store import Record
from fem_pickle.models.observations import list_names
from fem_pickle.numerics.ranks import on_root

# Fewer samples of log_k than this cannot determine a kernel alone.
_FEW = 10


def check_prior(task: Task, prior: Prior) -> None:
    """Refuse a prior that does not suit the mesh or the samples."""
    dim, lengths = task.problem.grid.dim, prior.lengths()
    if lengths is not None and len(lengths) not in (1, dim):
        raise InputError(
            f"prior.length has {len(lengths)} values. Give one, or {dim}: one per axis."
        )
    if prior.facies:
        gaps = np.abs(task.log_k.values[:, None] - prior.facies).min(axis=1)
        strangers = gaps > abs(prior.facies[0] - prior.facies[1]) / 4 + 2 * task.log_k.std
        if strangers.any():
            raise InputError(
                f"{list_names(task.log_k.names[strangers], 3)}: log_k = "
                f"{task.log_k.values[strangers][0]:g} is near neither of prior.facies = "
                f"{list(prior.facies)}. Correct the samples or the facies, or remove that key."
            )
    elif len(task.log_k) == 0 and prior.mean is None:
        raise InputError(
            "There are no samples of log_k, so nothing sets its level. Give prior.mean (and "
            "prior.std and prior.length if they are known), or add samples."
        )


def without_ambiguous_facies(task: Task, prior: Prior) -> Task:
    """The classifier takes a sample's facies as known, so it gets only those that are."""
    samples = task.log_k
    if not prior.facies:
        return task
    squares = (samples.values[:, None] - prior.facies) ** 2
    # The odds between the two facies are less than 20 to 1.
    vague = np.abs(squares[:, 0] - squares[:, 1]) < 6 * samples.std**2
    if vague.any():
        task.journal.warn(
            "These samples of log_k could be of either facies, given their std, and are left out: "
            f"{list_names(samples.names[vague])}."
        )
    return replace(task, log_k=samples.where(~vague))


def resolve(
    task: Task, prior: Prior, use_u: bool, scales: Floats | None = None
) -> tuple[Belief, dict[str, Any]]:
    """The belief, and the prior as resolved. Collective.

    Args:
        use_u: Whether the method uses the samples of u, so that the fit may too.
        scales: Factors on a given std, from an earlier fit.
    """
    with task.journal.stage("prior"):
        record = task.store.cached("prior", lambda: _choose(task, prior, use_u and len(task.u) > 0))
        task.journal.warn(*record["warnings"])
        kernel = Kernel(**record["kernel"] | {"lengths": tuple(record["kernel"]["lengths"])})
        scales = record.get("scales", scales)
        belief = condition(
            task, prior, kernel, record["mean"], record.get("stand_ins"), scales=scales
        )
    resolved = prior.model_dump(mode="json") | {
        "kernel": kernel.family,
        "length": kernel.lengths[0] if len(kernel.lengths) == 1 else list(kernel.lengths),
        "angle": kernel.angle,
        "std": kernel.std,
        "mean": record["mean"],
        "nugget": kernel.nugget,
        "anisotropic": len(kernel.lengths) > 1,
        "fit_to": record["fit_to"],
        "storage": belief.field.covariance.name,
        "log_evidence": record["scores"],
        "varying_std": scales is not None,
    }
    if scales is not None:
        resolved["std_range"] = [kernel.std * float(scales.min()), kernel.std * float(scales.max())]
    return Belief(belief.field, belief.link, record.get("head_start")), resolved


def _choose(task: Task, prior: Prior, use_u: bool) -> Record:
    if prior.facies:
        return _classify(task, prior, use_u)
    samples, notes = task.log_k, list[str]()
    is_open = prior.kernel == "auto" or prior.nugget == "auto" or None in (prior.length, prior.std)
    needs_u = prior.kernel == "auto" or len(samples) < _FEW or prior.varying_std is True
    wants_u = prior.fit == "likelihood" and needs_u
    joint = is_open and use_u and (wants_u if prior.fit_to == "auto" else prior.fit_to == "all")
    families = FAMILIES[: 1 if joint else None] if prior.kernel == "auto" else (prior.kernel,)
    informative = len(samples) >= 3 and np.ptp(samples.values) > 1e-9
    record: Record = {"fit_to": "all" if joint else "log_k" if is_open else "nothing", "scores": {}}

    if is_open and informative:
        fits = _fit_samples(task, prior, families)
        best = max(fits, key=lambda fit: fit.score)
        kernel, mean = best.kernel, best.mean
        record["scores"] = {fit.kernel.family: fit.score for fit in fits}
        notes += [] if joint else _doubts_from_samples(task, prior, kernel)
    else:
        kernel = _default_kernel(task, prior, families[0], prior.std or 1.0)
        mean = prior.mean if prior.mean is not None else _generalised_mean(task, kernel)
        if is_open and (len(samples) >= 3 or not joint):
            cause = "all equal" if len(samples) >= 3 else "too few"
            effect = "rests on u" if joint else f"is a guess (std {kernel.std:g})"
            notes.append(
                f"The samples of log_k are {cause}, so the prior {effect}. "
                "Set prior.std and prior.length if they are known."
            )
    if joint:
        fit = fit_jointly(task, prior, kernel, mean)
        found = fit.best.kernel(task.problem.grid.dim)
        # What was given stays exact, and does not come back through a logarithm.
        kernel = replace(
            found, std=prior.std or found.std, lengths=prior.lengths() or found.lengths
        )
        mean = fit.best.mean
        record |= {"scores": fit.scores, "head_start": fit.multipliers}
        record |= {} if fit.scales is None else {"scales": fit.scales}
        notes += _doubts_from_evidence(task, fit)
    elif prior.varying_std is True:
        notes.append(
            "prior.varying_std is fitted only by a method that uses both the prior and samples of "
            "u. For others, and for kriging, the std is the same everywhere."
        )
    return record | {"kernel": asdict(kernel), "mean": mean, "warnings": notes}


def _default_kernel(task: Task, prior: Prior, family: Family, std: float) -> Kernel:
    nugget = prior.nugget if isinstance(prior.nugget, float) else 0.0
    return Kernel(family, std, prior.lengths() or (task.diameter / 6,), prior.angle or 0.0, nugget)


def _generalised_mean(task: Task, kernel: Kernel) -> float:
    points = task.problem.centroids[task.log_k.cells]
    noise = task.log_k.std**2 + kernel.nugget + 1e-8 * kernel.variance
    weights = np.linalg.solve(kernel.between(points, points) + np.diag(noise), np.ones(len(points)))
    return float(weights @ task.log_k.values / weights.sum())


def _with_gpy(task: Task) -> None:
    with task.journal.stage("imports"):
        on_root(task.problem.comm, lambda: fitting.load_gpy() and None)


def _fit_samples(task: Task, prior: Prior, families: tuple[Family, ...]) -> list[fitting.SampleFit]:
    _with_gpy(task)
    samples = task.log_k
    data = task.problem.centroids[samples.cells], samples.values, samples.std**2, task.diameter
    return on_root(
        task.problem.comm, lambda: [fitting.fit_samples(prior, each, *data) for each in families]
    )


def _classify(task: Task, prior: Prior, use_u: bool) -> Record:
    family: Family = "matern52" if prior.kernel == "auto" else prior.kernel
    kernel = _default_kernel(task, prior, family, fitting.LATENT_STD)
    samples, notes, stand_ins = task.log_k, [], np.empty((2, 0))
    is_first = np.abs(samples.values[:, None] - np.array(prior.facies)).argmin(axis=1) == 0
    if len(samples):
        _with_gpy(task)
        points = task.problem.centroids[samples.cells]
        kernel, values, noise = on_root(
            task.problem.comm,
            lambda: fitting.classify(prior, kernel, points, is_first, task.diameter),
        )
        stand_ins = np.array([values, noise])
    if len(set(is_first)) < 2 and prior.length is None:
        notes.append(
            "The samples do not show both facies, so the latent length cannot be fitted and is "
            f"taken as {kernel.lengths[0]:.3g}. Set prior.length to the size of the bodies."
        )
    record = {"kernel": asdict(kernel), "mean": 0.0, "stand_ins": stand_ins, "warnings": notes}
    record |= {"fit_to": "log_k" if prior.length is None else "nothing", "scores": {}}
    is_open = prior.length is None and prior.fit_to != "log_k"
    if is_open and use_u and len(set(is_first)) == 2:
        kernel, multipliers = shortened(task, prior, kernel, stand_ins)
        record |= {"kernel": asdict(kernel), "head_start": multipliers, "fit_to": "all"}
    return record


def _at_bound(name: str, value: float, lower: float, upper: float) -> list[str]:
    if 1.02 * lower < value < upper / 1.02:
        return []
    side = "lower" if value <= 1.02 * lower else "upper"
    return [
        f"The fitted {name} ended at its {side} bound, {value:.3g}: the data do not determine it. "
        f"Set prior.{name} if it is known."
    ]


def _doubts_from_samples(task: Task, prior: Prior, kernel: Kernel) -> list[str]:
    notes = [] if prior.std else _at_bound("std", kernel.std, *fitting.STD_BOUNDS)
    bounds = fitting.length_bounds(task.problem.centroids[task.log_k.cells], task.diameter)
    for length in kernel.lengths if prior.length is None else ():
        notes += _at_bound("length", length, *bounds)
    if len(task.log_k) < _FEW:
        notes.append(
            f"Only {len(task.log_k)} samples of log_k are behind the fitted prior, too few to "
            "determine it. Set prior.std and prior.length if they are known."
        )
    return notes


def _doubts_from_evidence(task: Task, fit: JointFit) -> list[str]:
    best, notes = fit.best, []
    for name in ("std", "length"):
        if name in best.free:
            limits = fit.ranges[name]
            value, lower, upper = map(math.exp, (best.values[name], limits.lower, limits.upper))
            error = min((best.information or {}).get(name, 0), math.log(100))
            vague = (
                f"The data determine the fitted {name} ({value:.3g}) to no better than a factor "
                f"of {math.exp(error):.0f}. Set prior.{name} if it is known."
            )
            notes += _at_bound(name, value, lower, upper) or [vague] * (error > 1)
    if fit.scatter.any():
        notes.append(
            f"The samples of u scatter by about {np.median(np.hypot(fit.scatter, task.u.std)):.2g} "
            "around what the model explains, more than their stated errors. They are fitted as "
            "stated, which distorts log_k: give them a std of about that size."
        )
    return notes
