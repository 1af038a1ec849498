"""The public names, which the package loads from here on first use."""

from fem_pickle.api import Case, invert, load_case, prepare
from fem_pickle.estimate import Estimate
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.cellwise_map import Map
from fem_pickle.inversion.ckle_map import CkleMap
from fem_pickle.inversion.cokriging import Cokriging
from fem_pickle.inversion.design import Suggestions
from fem_pickle.inversion.kriging import Kriging
from fem_pickle.inversion.observations import Observations, Samples
from fem_pickle.inversion.pickle_settings import Pickle
from fem_pickle.inversion.pilot_points import PilotPoints
from fem_pickle.inversion.pinn import Pinn
from fem_pickle.model.conditions import (
    Dirichlet,
    Experiment,
    Fixed,
    Flux,
    Leakage,
    Recharge,
    Robin,
    Well,
)
from fem_pickle.model.diffusion import Diffusion
from fem_pickle.model.solvers import SolverSettings
