"""Conductivity fields and their uncertainty from a few wells.

The names in `__all__` are the public API; the modules behind them are not.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from fem_pickle.base.errors import InputError
from fem_pickle.base.version import __version__

# NumPy and SciPy each bring an OpenBLAS whose idle threads spin for tens of milliseconds, on the
# cores that the other one and the ensemble need. They read this when they load.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "22")
# With more ranks than cores, an MPICH rank that spins while it waits holds up the one it waits for.
if int(os.environ.get("MPI_LOCALNRANKS", 1)) > (os.cpu_count() or 1):
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "100")

if TYPE_CHECKING:
    from fem_pickle.api.public import *  # noqa: F403

__all__ = [  # noqa: F405
    "Aquifer",
    "Aquitard",
    "BiLaplacian",
    "Case",
    "Ckle",
    "CkleMap",
    "Cokriging",
    "Diffusion",
    "Dirichlet",
    "Drain",
    "Equation",
    "Estimate",
    "Experiment",
    "Fixed",
    "Flow",
    "Flux",
    "Groundwater",
    "InputError",
    "Kriging",
    "Leakage",
    "Map",
    "Modflow",
    "Observations",
    "Pickle",
    "PilotPoints",
    "Pinn",
    "Prediction",
    "Prior",
    "Recharge",
    "Robin",
    "Samples",
    "Series",
    "SolverSettings",
    "Suggestions",
    "Time",
    "Uncertain",
    "Uniform",
    "Units",
    "Well",
    "__version__",
    "invert",
    "load_case",
    "load_estimate",
    "prepare",
]


def __getattr__(name: str) -> Any:
    """Load the solvers on first use, so that `--help` is instant and works without them."""
    if name not in __all__:
        raise AttributeError(f"module 'fem_pickle' has no attribute '{name}'")
    import_module("fem_pickle.base.backend").require_backend()
    return getattr(import_module("fem_pickle.api.public"), name)


def __dir__() -> list[str]:
    return __all__
