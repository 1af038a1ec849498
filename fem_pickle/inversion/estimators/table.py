"""This table lists the estimators by name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fem_pickle.base.settings import Settings
from fem_pickle.inversion.estimators import ckle_map, cokriging, kriging, pilot_points, uniform
from fem_pickle.inversion.estimators.cellwise import estimator as cellwise_map
from fem_pickle.inversion.estimators.pickle import estimator as pickle
from fem_pickle.inversion.estimators.pickle.settings import Pickle, sizes_for
from fem_pickle.inversion.estimators.pinn import estimator as pinn
from fem_pickle.inversion.estimators.pinn.settings import Pinn
from fem_pickle.inversion.posterior.fit import Fit
from fem_pickle.inversion.problem import InverseProblem, RunContext


@dataclass(frozen=True)
class Method:
    """A method names an estimator, and says what it needs.

    Attributes:
        estimate: Takes the problem, the context, the prior (None unless it `uses_prior`) and the
            settings.
        check: Refuses, before any long work, a problem that these settings cannot do.
        takes_residual: Says whether these settings estimate the equation's residual too.
        own_prior: Gives the prior and the errors of a method that takes neither the usual way.
    """

    name: str
    settings: type[Settings]
    estimate: Callable[[InverseProblem, RunContext, Any, Any], Fit]
    check: Callable[[InverseProblem, Any], object] | None = None
    uses_prior: bool = True
    uses_u: bool = True
    own_prior: Callable[[InverseProblem, RunContext], Any] | None = None
    takes_residual: Callable[[Any], bool] = lambda _settings: False


METHODS = {
    method.name: method
    for method in (
        Method("kriging", kriging.Kriging, kriging.estimate, uses_u=False),
        Method("cokriging", cokriging.Cokriging, cokriging.estimate, cokriging.members_for),
        Method("pilot-points", pilot_points.PilotPoints, pilot_points.estimate),
        Method("pickle", Pickle, pickle.estimate, sizes_for, takes_residual=lambda own: own.refine),
        Method("ckle-map", ckle_map.CkleMap, ckle_map.estimate, takes_residual=lambda _own: True),
        Method("map", cellwise_map.Map, cellwise_map.estimate, uses_prior=False),
        Method("pinn", Pinn, pinn.estimate, pinn.check, uses_prior=False),
        Method(
            "uniform",
            uniform.Uniform,
            uniform.estimate,
            uniform.check,
            uses_prior=False,
            own_prior=uniform.fitted_prior,
        ),
    )
}


def method_of(settings: Settings) -> Method:
    """Return the estimator that these settings belong to."""
    for method in METHODS.values():
        if isinstance(settings, method.settings):
            return method
    names = ", ".join(f"{method.settings.__name__}()" for method in METHODS.values())
    raise TypeError(f"The method must be one of {names}, not {settings!r}.")
