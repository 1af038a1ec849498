"""The paper's physics-informed neural network baseline."""

from fem_pickle.inversion.task import Fit, Task
from fem_pickle.settings import Settings


class Pinn(Settings):
    """Two networks, for log_k and u."""


def check(task: Task, settings: Pinn) -> None:
    raise NotImplementedError


def estimate(task: Task, level: float, settings: Pinn) -> Fit:
    raise NotImplementedError
