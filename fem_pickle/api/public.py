"""The package loads its public names from here on first use."""

from fem_pickle.api.case import Case, load_case
from fem_pickle.api.ckle import Ckle
from fem_pickle.api.estimate import Estimate
from fem_pickle.api.inversions import invert, prepare
from fem_pickle.api.saved import load_estimate
from fem_pickle.base.units import Units
from fem_pickle.fields.prior import BiLaplacian, Prior
from fem_pickle.inversion.estimators.cellwise.estimator import Map
from fem_pickle.inversion.estimators.ckle_map import CkleMap
from fem_pickle.inversion.estimators.cokriging import Cokriging
from fem_pickle.inversion.estimators.kriging import Kriging
from fem_pickle.inversion.estimators.pickle.settings import Pickle
from fem_pickle.inversion.estimators.pilot_points import PilotPoints
from fem_pickle.inversion.estimators.pinn.settings import Pinn
from fem_pickle.inversion.estimators.uniform import Uniform
from fem_pickle.inversion.posterior.design import Suggestions
from fem_pickle.io.modflow.problem import Modflow
from fem_pickle.models.forms.equation import Equation
from fem_pickle.models.groundwater.conditions import (
    Aquifer,
    Aquitard,
    Dirichlet,
    Drain,
    Experiment,
    Fixed,
    Flux,
    Leakage,
    Recharge,
    Robin,
    Series,
    Time,
    Well,
)
from fem_pickle.models.groundwater.problem import Diffusion, Groundwater
from fem_pickle.models.observations.data import Flow, Observations, Prediction, Samples
from fem_pickle.models.parameters import Uncertain
from fem_pickle.models.solvers.choice import SolverSettings
