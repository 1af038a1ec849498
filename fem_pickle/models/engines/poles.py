"""A linear system's response in time, as a weighted sum of steady solutions.

M u' + A u = f(t) b gives u(t) = Σ w_j(t) (A + s_j M)⁻¹ b, if Σ w_j / (λ + s_j) matches the response
of y' + λ y = f(t) for every rate λ ≥ 0. The poles s_j and the weights depend on the times alone.
So there are no steps, and one set of factors serves all times, tests and derivatives.
"""

import math

import numpy as np
import scipy.linalg

from fem_pickle.base.arrays import Floats
from fem_pickle.models.engines.step_function import StepFunction
from fem_pickle.numerics.ranks import blocks

# These match the response to a step within about 3e-4, with weights whose sum keeps 12 digits.
_PER_DECADE, _SLOWEST, _FASTEST = 4.2, 0.5, 20.0
_MOST_DECADES = 9


class Poles:
    """The poles serve times up to `longest`, at least `shortest` after a change of stress."""

    def __init__(self, shortest: float, longest: float) -> None:
        shortest = max(shortest, longest * 10.0**-_MOST_DECADES)
        low, high = _SLOWEST / longest, _FASTEST / shortest
        count = math.ceil(_PER_DECADE * math.log10(high / low)) + 1
        self.poles = np.geomspace(low, high, count)
        self._rates = np.geomspace(low / 100, high * 100, 4 * count + 60)
        self._rates[0] *= 1e-6
        self._scales = self._rates + 1 / longest
        basis = self._scales[:, None] / (self._rates[:, None] + self.poles)
        # The weights add up to f(t), so that each budget closes and levels are met exactly.
        self._last, self._fit = basis[:, -1], scipy.linalg.pinv(basis[:, :-1] - basis[:, -1:])

    def weights(self, scale: StepFunction, initial: float, times: Floats) -> Floats:
        """Return w, of shape (times, poles), for f = `scale` − `initial` from time 0 on."""
        jumps = np.r_[0.0, scale.times[(scale.times > 0) & (scale.times < times.max())]]
        loads, rates = scale.after(jumps) - initial, self._rates

        def advanced(response: Floats, load: Floats | float, span: Floats | float) -> Floats:
            return response + (response - load / rates) * np.expm1(-rates * span)

        last = (np.searchsorted(jumps, times) - 1).clip(0)
        needed, kept, response = set(last.tolist()), {}, np.zeros(len(rates))
        for n, span in enumerate(np.diff(jumps, append=jumps[-1])):
            if n in needed:
                kept[n] = response
            response = advanced(response, loads[n], span)
        found, now = np.empty((len(times), len(self.poles))), loads[last] * (times > 0)
        for part in blocks(len(times), 5000):
            before = np.array([kept[n] for n in last[part].tolist()])
            spans = (times[part] - jumps[last[part]])[:, None]
            wanted = advanced(before, now[part, None], spans) * self._scales
            found[part, :-1] = (wanted - now[part, None] * self._last) @ self._fit.T
        found[:, -1] = now - found[:, :-1].sum(axis=1)
        return found
