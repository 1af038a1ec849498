"""Forward-mode automatic differentiation by dual numbers lets a law be written once, in NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

# The derivatives of each function by its arguments, from them and its result.
_RULES: dict[np.ufunc, tuple[Callable[..., Any], ...]] = {
    np.add: (lambda a, b, r: 1, lambda a, b, r: 1),
    np.subtract: (lambda a, b, r: 1, lambda a, b, r: -1),
    np.multiply: (lambda a, b, r: b, lambda a, b, r: a),
    np.divide: (lambda a, b, r: 1 / b, lambda a, b, r: -r / b),
    np.power: (lambda a, b, r: b * a ** (b - 1), lambda a, b, r: r * np.log(a)),
    np.maximum: (lambda a, b, r: a >= b, lambda a, b, r: a < b),
    np.minimum: (lambda a, b, r: a <= b, lambda a, b, r: a > b),
    np.hypot: (lambda a, b, r: a / r, lambda a, b, r: b / r),
    np.negative: (lambda a, r: -1,),
    np.absolute: (lambda a, r: np.sign(a),),
    np.square: (lambda a, r: 2 * a,),
    np.sqrt: (lambda a, r: 0.5 / r,),
    np.exp: (lambda a, r: r,),
    np.log: (lambda a, r: 1 / a,),
}
_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)


class Dual(NDArrayOperatorsMixin):
    """A dual array holds values, and their elementwise derivatives by some numbered inputs."""

    def __init__(self, value: Any, slopes: dict[int, Any]) -> None:
        self.value, self.slopes = value, slopes

    def __array_ufunc__(self, function: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        if method != "__call__" or options or not (function in _RULES or function in _COMPARISONS):
            return NotImplemented
        if function in (np.multiply, np.divide) and isinstance(given[1], float) and given[1] == 1:
            return given[0]
        plain = [value_of(each) for each in given]
        result = function(*plain)
        if function in _COMPARISONS:
            return result
        slopes: dict[int, Any] = {}
        for argument, rule in zip(given, _RULES[function], strict=True):
            if isinstance(argument, Dual):
                factor = rule(*plain, result)
                for key, slope in argument.slopes.items():
                    term = slope if isinstance(factor, int) and factor == 1 else factor * slope
                    slopes[key] = slopes[key] + term if key in slopes else term
        return Dual(result, slopes)

    def __array_function__(self, function: Any, _types: Any, given: Any, _options: Any) -> Any:
        if function is np.clip:
            return np.minimum(np.maximum(given[0], given[1]), given[2])
        if function is not np.where:
            return NotImplemented
        condition, *branches = given
        first, second = (each.slopes if isinstance(each, Dual) else {} for each in branches)
        return Dual(
            np.where(condition, *map(value_of, branches)),
            {k: np.where(condition, first.get(k, 0.0), second.get(k, 0.0)) for k in first | second},
        )


def value_of(array: Any) -> Any:
    return array.value if isinstance(array, Dual) else array


def chain(value: Any, *arguments: tuple[Any, Any]) -> Any:
    """Return a value as a dual array, by the chain rule. Each argument is (derivative, input)."""
    slopes: dict[int, Any] = {}
    for factor, argument in arguments:
        for key, slope in argument.slopes.items() if isinstance(argument, Dual) else ():
            slopes[key] = slopes[key] + factor * slope if key in slopes else factor * slope
    return Dual(value, slopes) if slopes else value
