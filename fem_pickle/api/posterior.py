"""A `Posterior` gives the log-density and its derivatives, for the user's own algorithms."""

import numpy as np
from numpy.typing import ArrayLike

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.inversion.result import Inversion
from fem_pickle.inversion.sampling.density import Density
from fem_pickle.inversion.sampling.mode import find_mode
from fem_pickle.models.problem import Problem
from fem_pickle.numerics.cores import using_cores
from fem_pickle.numerics.ranks import ending_all_ranks, on_root

# A search that ends further from the mode than so many of the posterior's stds gets a warning.
_FAR = 1e-2


class Posterior:
    """This is the posterior in coordinates z in which the prior is N(0, I).

    z holds the fields, and then the uncertain numbers and the modes of any residual. The prior is
    already conditioned on the samples of the fields, and counts the doubt about a fitted mean. The
    hyperparameters and the errors are held as they were fitted. No method is collective, so each
    rank may ask for a z of its own.

    Attributes:
        size: The length of z.
        mode: The most probable z, at which the gradient vanishes.
        warnings: They say if the mode was not reached, or if nothing sets a field's mean.
    """

    def __init__(self, inversion: Inversion, problem: Problem) -> None:
        self._inversion, self._problem = inversion, problem
        with ending_all_ranks(problem.comm), using_cores(problem.comm):
            laplace = inversion.posterior
            self._density = density = Density(laplace)
            self.size = density.prior.size
            self.mode, distance = on_root(
                problem.comm,
                lambda: find_mode(density, laplace.point.latent, len(laplace.mean_shift) > 0),
            )
        self.warnings = [
            f"The search for the posterior's mode ended about {distance:.2g} stds from it. The "
            "model may have a kink there, or the readings be too exact: give them a larger std."
        ] * (distance > _FAR)
        if laplace.problem.is_level_open and len(laplace.mean_shift):
            self.warnings.append(
                "Nothing sets the mean of the field, so the posterior follows that mean's wide "
                "prior, and may lie far from the estimate. State the mean, or add a sample."
            )

    def __repr__(self) -> str:
        return f"<Posterior in {self.size:,} standard normal coordinates>"

    def log_density(self, z: ArrayLike) -> tuple[float, Floats]:
        """Return log p(z) = −½ zᵀz − ½ χ²(z) and its gradient, by one solve and its adjoint.

        Where the model cannot be solved, the value is −∞ and the gradient zero.
        """
        return self._density(self._checked(z, "z"))

    def hessian(self, z: ArrayLike, direction: ArrayLike, *, gauss_newton: bool = False) -> Floats:
        """Return the Hessian of log p at z times a direction. At the mode it is negative definite.

        The model's second derivatives come from a central difference of its adjoint, which takes
        two more solves. `gauss_newton` leaves them out, and gives −(I + Jᵀ R⁻¹ J) @ direction.

        Raises:
            InputError: If the model cannot be solved at z.
        """
        z, direction = self._checked(z, "z"), self._checked(direction, "The direction")
        return self._density.hessian(z, direction, gauss_newton)

    def fields(self, z: ArrayLike) -> dict[str, Floats]:
        """Return the values of each of the estimate's `fields`. A stack of z gives stacks."""
        return self._by_name(z)[0]

    def parameters(self, z: ArrayLike) -> dict[str, Floats]:
        """Return the uncertain numbers by name, and any "unexplained" inflow to the cells."""
        return self._by_name(z)[1]

    def _by_name(self, z: ArrayLike) -> tuple[dict[str, Floats], dict[str, Floats]]:
        values = self._density.values(self._checked(z, "z", stack=True))
        return split_by_name(self._inversion, self._problem, values)

    def _checked(self, given: ArrayLike, label: str, stack: bool = False) -> Floats:
        z = np.asarray(given, float)
        if (z.shape[-1:] if stack else z.shape) != (self.size,):
            raise InputError(
                f"{label} has the shape {z.shape}. Give {self.size} numbers, the posterior's size."
            )
        if not np.isfinite(z).all():
            raise InputError(f"{label} holds NaN or infinity. Give finite numbers.")
        return z


def split_by_name(
    inversion: Inversion, problem: Problem, values: Floats
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Return the fields and the other unknowns, for the model's parameters in the last index."""
    entries = inversion.problem.cells.entries_by_name
    fields = {name: values[..., own] + problem.base_log_k for name, own in entries.items()}
    others: dict[str, Floats] = {}
    for name, found in inversion.besides_log_k(values.reshape(-1, values.shape[-1])).items():
        is_field = found.ndim > 1 and name != "unexplained"
        (fields if is_field else others)[name] = found.reshape(values.shape[:-1] + found.shape[1:])
    return fields, others
