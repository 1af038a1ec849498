"""A linear system's response in time, as a weighted sum of steady solutions.

M u' + A u = f(t) b gives u(t) = Σ w_j(t) (A + s_j M)⁻¹ b, if Σ w_j / (λ + s_j) matches the response
of y' + λ y = f(t) for every rate λ ≥ 0. The poles s_j and the weights depend on the times alone.
So there are no steps, and one set of factors serves all times, tests and derivatives.
"""

import math

import numpy as np
import scipy.linalg

from fem_pickle.base.arrays import Floats
from fem_pickle.models.flow.changes import Changes
from fem_pickle.numerics.ranks import blocks

# These match the response to a step within about 3e-4, with weights whose sum keeps 12 digits.
_PER_DECADE, _SLOWEST, _FASTEST = 4.2, 0.5, 20.0
_MOST_DECADES = 9


class Poles:
    """For times up to `longest` that follow a change by `shortest` at least."""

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

    def weights(self, changes: Changes, initial: float, times: Floats) -> Floats:
        """Of shape (times, poles), for the departure of a strength from `initial` since time 0."""
        moments = np.r_[0.0, changes.times[(changes.times > 0) & (changes.times < times.max())]]
        strengths, rates = changes.after(moments) - initial, self._rates

        def advanced(response: Floats, strength: Floats | float, span: Floats | float) -> Floats:
            return response + (response - strength / rates) * np.expm1(-rates * span)

        last = (np.searchsorted(moments, times) - 1).clip(0)
        needed, kept, response = set(last.tolist()), {}, np.zeros(len(rates))
        for n, span in enumerate(np.diff(moments, append=moments[-1])):
            if n in needed:
                kept[n] = response
            response = advanced(response, strengths[n], span)
        found, now = np.empty((len(times), len(self.poles))), strengths[last] * (times > 0)
        for part in blocks(len(times), 5000):
            before = np.array([kept[n] for n in last[part].tolist()])
            spans = (times[part] - moments[last[part]])[:, None]
            wanted = advanced(before, now[part, None], spans) * self._scales
            found[part, :-1] = (wanted - now[part, None] * self._last) @ self._fit.T
        found[:, -1] = now - found[:, :-1].sum(axis=1)
        return found
