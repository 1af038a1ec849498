"""This holds the PINN's settings."""

from pydantic import Field, PositiveFloat, PositiveInt

from fem_pickle.base.settings import Settings


class Pinn(Settings):
    """The PINN fits two tanh networks, for log_k and u, to the samples, boundaries and PDE.

    Attributes:
        layers: Hidden layers in each network.
        width: Units in each hidden layer.
        residual_points: At how many points within the domain the PDE is penalised.
        residual_weight: Of the PDE's mean squared residual against the samples' mean squared
            misfits, with the coordinates and u scaled to [-1, 1].
        starts: How many times to train from random weights. The estimate is their mean.
        tolerance: A start has converged once 500 steps lower its loss by less than this share.
        max_steps: L-BFGS steps in a start before the run counts as not converged.
    """

    layers: PositiveInt = 3
    width: PositiveInt = 30
    residual_points: PositiveInt = 1024
    residual_weight: PositiveFloat = 0.01
    starts: PositiveInt = 10
    tolerance: float = Field(default=0.1, gt=0, lt=1)
    max_steps: PositiveInt = 30_000
