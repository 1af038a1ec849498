"""A UFL form of u, log_k and some constants, and its derivatives, as arrays."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.algorithms import expand_derivatives

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.models.forms.replica import Replica
from fem_pickle.models.spaces import Number


@dataclass(frozen=True)
class Unknowns:
    """What the user's forms are functions of, and the copy of the mesh where they are assembled."""

    replica: Replica
    u: fem.Function
    log_k: fem.Function
    constants: tuple[fem.Constant, ...]
    numbers: tuple[Number, ...]

    @cached_property
    def cell_entries(self) -> Ints:
        """The place of each cell in the copy of log_k."""
        return self.replica.entries(self.log_k)[:, 0]

    @contextmanager
    def at(self, u: Floats, values: Floats) -> Iterator[None]:
        """The user's constants get their own values back."""
        cells, given = len(self.cell_entries), [each.value.copy() for each in self.constants]
        self.replica.twin(self.u).x.array[:] = u
        self.replica.twin(self.log_k).x.array[self.cell_entries] = values[:cells]
        try:
            for constant, number, score in zip(
                self.constants, self.numbers, values[cells:], strict=True
            ):
                constant.value = number.at(score)
            yield
        finally:
            for constant, value in zip(self.constants, given, strict=True):
                constant.value = value

    def slopes(self, values: Floats) -> Floats:
        """Of the constants by their standard scores."""
        scores = values[len(self.cell_entries) :]
        return np.array(
            [number.slope(score) for number, score in zip(self.numbers, scores, strict=True)]
        )


class Assembly:
    """Of a residual, which has a test function, or of a functional. Call within `Unknowns.at`.

    Making one compiles it, and is collective.
    """

    def __init__(self, form: ufl.Form, unknowns: Unknowns) -> None:
        self._unknowns, replica, self._rank = unknowns, unknowns.replica, len(form.arguments())
        u, log_k = (replica.twin(each).function_space for each in (unknowns.u, unknowns.log_k))
        self._tested, self._sizes = (
            [u] * self._rank,
            [len(replica.twin(each).x.array) for each in (unknowns.u, unknowns.log_k)],
        )

        def by(function: fem.Function) -> ufl.Form:
            return expand_derivatives(
                ufl.derivative(form, function, ufl.Argument(function.function_space, self._rank))
            )

        def by_constant(constant: fem.Constant) -> ufl.Form:
            variable = ufl.variable(constant)
            return expand_derivatives(ufl.diff(ufl.replace(form, {constant: variable}), variable))

        def compiled(each: ufl.Form, *spaces: fem.FunctionSpace) -> fem.Form | None:
            return None if each.empty() else replica.form(each, [*self._tested, *spaces])

        self.is_linear = unknowns.u not in by(unknowns.u).coefficients()
        self._value, self._by_state = compiled(form), compiled(by(unknowns.u), u)
        self._by_field = compiled(by(unknowns.log_k), log_k)
        self._by_constants = [compiled(by_constant(each)) for each in unknowns.constants]
        self._matrices: dict[int, dolfinx.la.MatrixCSR] = {}

    def value(self) -> Any:
        return self._assemble(self._value, None)

    def by_state(self) -> Any:
        """A matrix always has the same pattern."""
        return self._assemble(self._by_state, self._sizes[0])

    def by_field(self) -> Any:
        return self._assemble(self._by_field, self._sizes[1])[..., self._unknowns.cell_entries]

    def by_constants(self) -> Floats:
        """With the constants in the last index."""
        found = np.zeros([*self._sizes[: self._rank], len(self._by_constants)])
        for column, form in enumerate(self._by_constants):
            found[..., column] = self._assemble(form, None)
        return found

    def _assemble(self, form: fem.Form | None, columns: int | None) -> Any:
        shape = [*self._sizes[: self._rank], *([] if columns is None else [columns])]
        if form is None:
            return np.zeros(shape)
        if len(shape) < 2:
            return fem.assemble_vector(form).array if shape else float(fem.assemble_scalar(form))
        if len({space.dofmap.index_map_bs for space in form.function_spaces}) > 1:
            return _with_unequal_blocks(form, shape)
        if id(form) not in self._matrices:
            self._matrices[id(form)] = fem.create_matrix(form, dolfinx.la.BlockMode.expanded)
        matrix = self._matrices[id(form)]
        matrix.set_value(0.0)
        fem.assemble_matrix(matrix, form)
        return sparse.csr_array((matrix.data.copy(), matrix.indices, matrix.indptr), tuple(shape))


def _with_unequal_blocks(form: fem.Form, shape: list[int]) -> sparse.csr_array:
    """DOLFINx's own matrices cannot hold a vector's rows against a scalar's columns."""
    from dolfinx.fem import petsc

    matrix = petsc.assemble_matrix(form, kind="aij")
    matrix.assemble()
    starts, columns, values = matrix.getValuesCSR()
    matrix.destroy()
    return sparse.csr_array((values, columns, starts), tuple(shape))
