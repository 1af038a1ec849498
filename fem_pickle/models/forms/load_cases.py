"""A load case gives some of the user's constants and functions other values, for one solve."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import sparse

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError
from fem_pickle.models.forms.assembly import Terminal, Unknowns, setting

type Experiments = Mapping[str, Mapping[Terminal, Any]]


@dataclass(frozen=True, eq=False)
class LoadCase:
    """A load case is the problem as it is stated, an experiment, or a time step of either.

    Attributes:
        values: Of the constants, and of the copies of the functions, that any case changes.
        levels: The Dirichlet value of each entry, or NaN where u is free.
        label: Names it in messages, with a leading space.
        loads: What is taken from the residual.
    """

    values: Mapping[Terminal, Floats]
    levels: Floats
    label: str = ""
    loads: Floats | float = 0.0

    def key(self, terminals: set[Terminal]) -> tuple[bytes, ...]:
        """Return what is equal for cases in which these constants and functions are."""
        return tuple(value.tobytes() for each, value in self.values.items() if each in terminals)


class Loading:
    """The loading reads the present Dirichlet values and experiments. All of it is collective."""

    def __init__(
        self,
        unknowns: Unknowns,
        bcs: Sequence[fem.DirichletBC],
        experiments: Experiments,
        in_forms: set[Terminal],
    ) -> None:
        self._unknowns, self._bcs = unknowns, list(bcs)
        if not isinstance(experiments, Mapping):
            raise InputError("experiments must be a dictionary: {name: {constant: value}}.")
        for name, values in experiments.items():
            if not isinstance(name, str) or not name.strip() or not isinstance(values, Mapping):
                raise InputError(
                    f"experiments[{name!r}]: give a name, and for it {{constant or function: "
                    "value}."
                )
            for each in values:
                self._check(each, in_forms, f"experiments['{name}']")
        self._experiments = {name: dict(values) for name, values in experiments.items()}
        self._varied = list(dict.fromkeys(each for own in experiments.values() for each in own))

    def cases(self) -> list[LoadCase]:
        """Return the problem as it is stated, and then each experiment."""
        for each in self._varied:
            self._unknowns.array_of(each)  # copies a function that only a condition has
        found = [self._present("")]
        for name, values in self._experiments.items():
            label = f"experiments['{name}']"
            with setting([(_own_array(k), _as_array(k, v, label)) for k, v in values.items()]):
                found.append(self._present(f" in the experiment '{name}'"))
        return found

    def levels_by_inputs(self) -> sparse.csr_array:
        """Return the levels' derivative by the inputs, of which only constants can be levels."""
        levels = self._levels()
        columns = [sparse.csr_array((len(levels), 0))]
        for each in self._unknowns.inputs:
            array = self._unknowns.array_of(each)
            columns.append(sparse.csr_array((len(levels), len(array))))
            if isinstance(each, fem.Constant):
                with setting([(array, array + 1)]):
                    columns[-1] = sparse.csr_array(np.nan_to_num(self._levels() - levels)[:, None])
        return sparse.hstack(columns, format="csr")

    def is_level(self, given: Terminal) -> bool:
        """Say whether a constant or a function is the value of a Dirichlet condition."""
        return any(each.g is given._cpp_object for each in self._bcs)

    def _check(self, given: Any, in_forms: set[Terminal], label: str) -> None:
        if not isinstance(given, fem.Constant | fem.Function):
            raise InputError(
                f"{label}: {given!r} is no fem.Constant or fem.Function. Use the object itself as "
                "the key."
            )
        if given in set(self._unknowns.inputs):
            raise InputError(
                f"{label} sets {given}, which is also uncertain. Write it as the product of two, "
                "one for each."
            )
        if given not in in_forms and not self.is_level(given):
            raise InputError(
                f"{label} sets {given}, which is in no form and no Dirichlet condition. Use the "
                "same object in both places."
            )

    def _present(self, label: str) -> LoadCase:
        gathered = self._unknowns.replica.gathered
        values = {
            each: _own_array(each).copy() if isinstance(each, fem.Constant) else gathered(each)
            for each in self._varied
        }
        return LoadCase(values, self._levels(), label)

    def _levels(self) -> Floats:
        held = fem.Function(self._unknowns.u.function_space)
        held.x.array[:] = np.nan
        for condition in self._bcs:
            condition.set(held.x.array)
        held.x.scatter_forward()
        return self._unknowns.replica.gathered(held, self._unknowns.u)


def _own_array(given: Terminal) -> Floats:
    return given.value.reshape(-1) if isinstance(given, fem.Constant) else given.x.array


def _as_array(given: Terminal, value: Any, label: str) -> Floats:
    """Return the array that a constant or a function has with this value."""
    with _refusing(given, label):
        if isinstance(given, fem.Constant):
            found = np.asarray(value.value if isinstance(value, fem.Constant) else value, float)
            found = np.broadcast_to(found, given.ufl_shape).ravel()
        else:
            found = _interpolated(given, value)
    is_finite = bool(np.isfinite(found).all())
    if isinstance(given, fem.Function):
        is_finite = all(given.function_space.mesh.comm.allgather(is_finite))
    if not is_finite:
        raise InputError(f"{label}: the value of {given} is not finite. Correct it.")
    return found


def _interpolated(given: fem.Function, value: Any) -> Floats:
    function = fem.Function(given.function_space)
    if isinstance(value, fem.Function) and value.function_space == given.function_space:
        function.x.array[:] = value.x.array
    elif (
        isinstance(value, fem.Function)
        and value.function_space.mesh is not given.function_space.mesh
    ):
        raise ValueError("it is on another mesh")
    elif callable(value) or isinstance(value, fem.Expression):
        function.interpolate(value)
    elif np.shape(value) in ((), given.ufl_shape):
        column = np.broadcast_to(np.asarray(value, float), given.ufl_shape).reshape(-1, 1)
        function.interpolate(lambda x: column.repeat(x.shape[1], axis=1))
    else:
        function.x.array[:] = np.reshape(value, function.x.array.shape)
    function.x.scatter_forward()
    return function.x.array.copy()


@contextmanager
def _refusing(given: Terminal, label: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, RuntimeError) as error:
        more = "" if isinstance(given, fem.Constant) else ", a fem.Function or a function of x"
        raise InputError(
            f"{label}: the value does not suit {given} ({error}). Give numbers of the shape "
            f"{given.ufl_shape}{more}."
        ) from None
