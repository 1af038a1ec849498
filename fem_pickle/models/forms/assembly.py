"""A UFL form is assembled here, with its derivatives by u, the fields and any uncertain inputs."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.algorithms import compute_form_data, expand_derivatives, extract_type

from fem_pickle.base.arrays import Floats
from fem_pickle.grid.geometry import dg0_space
from fem_pickle.models.forms.fields import FormFields
from fem_pickle.models.forms.replica import Replica

type Terminal = fem.Constant | fem.Function

# DOLFINx's own matrices have no larger blocks in Python.
_LARGEST_BLOCK = 9


@dataclass(frozen=True)
class Unknowns:
    """The user's forms are functions of these, on the copy of the mesh where they are assembled.

    `inputs` are the uncertain constants and functions. Their values form one vector, in order.
    """

    replica: Replica
    u: fem.Function
    fields: FormFields
    inputs: Sequence[Terminal]

    @property
    def functions(self) -> list[fem.Function]:
        """Return what stands for each field in the forms."""
        return [each.function for each in self.fields.parts]

    @property
    def all(self) -> list[Terminal]:
        return [self.u, *self.functions, *self.inputs]

    def array_of(self, given: Terminal) -> Floats:
        """Return the array from which the assembler reads a constant or a function."""
        is_constant = isinstance(given, fem.Constant)
        return given.value.reshape(-1) if is_constant else self.replica.copy_of(given).x.array

    @contextmanager
    def at(
        self, u: Floats, fields: Floats, inputs: Floats, others: Mapping[Terminal, Floats]
    ) -> Iterator[None]:
        """Set all values for a block of code, after which the user's constants get theirs back."""
        self.array_of(self.u)[:] = u
        for field, part in self.fields.parts.items():
            self.array_of(field.function)[:] = fields[part][field.sources]
        pairs = [(self.array_of(each), values) for each, values in others.items()]
        for array in map(self.array_of, self.inputs):
            pairs.append((array, inputs[: len(array)]))
            inputs = inputs[len(array) :]
        with setting(pairs):
            yield


@contextmanager
def setting(pairs: Sequence[tuple[Floats, Floats]]) -> Iterator[None]:
    """Give some arrays other values for a block of code."""
    given = [array.copy() for array, _ in pairs]
    try:
        for array, values in pairs:
            array[:] = values
        yield
    finally:
        for (array, _), values in zip(pairs, given, strict=True):
            array[:] = values


def terminals_of(given: Any) -> set[Terminal]:
    """Return the constants and functions in a form or an expression."""
    return set(extract_type(given, (ufl.Coefficient, ufl.Constant)))


def derivative_by(given: Any, by: Terminal, rank: int) -> Any:
    """Return the derivative of a form or an expression that has `rank` arguments."""
    if isinstance(by, fem.Constant):
        variable = ufl.variable(by)
        return expand_derivatives(ufl.diff(ufl.replace(given, {by: variable}), variable))
    return expand_derivatives(ufl.derivative(given, by, ufl.Argument(by.function_space, rank)))


class Differentiable(ABC):
    """A form or an expression has some rows of values, and sparse derivatives of them.

    Call its methods within `Unknowns.at`.

    Attributes:
        terminals: The constants and functions that it has.
        in_derivative: Those that its derivative by u has.
    """

    unknowns: Unknowns
    rows: int
    terminals: set[Terminal]
    in_derivative: set[Terminal]

    @abstractmethod
    def value(self) -> Any: ...

    @abstractmethod
    def by(self, given: Terminal) -> sparse.csr_array | None:
        """Return the derivative by one of the unknowns, or None if it is zero."""

    @cached_property
    def is_linear(self) -> bool:
        return self.unknowns.u not in self.in_derivative

    @cached_property
    def has_parameters(self) -> bool:
        return bool(self.terminals & {*self.unknowns.functions, *self.unknowns.inputs})

    @cached_property
    def derivative_has_parameters(self) -> bool:
        return bool(self.in_derivative & {*self.unknowns.functions, *self.unknowns.inputs})

    def by_state(self) -> sparse.csr_array:
        """Return the derivative by u. That of a residual always has the same pattern."""
        return self._or_zero(self.unknowns.u)

    def by_fields(self, columns: int) -> sparse.csr_array:
        """Return the derivative by a vector of this length that begins with the fields."""
        shape, parts = (self.rows, columns), []
        for field, part in self.unknowns.fields.parts.items():
            if (found := self.by(field.function)) is not None:
                entries = found.data, part.start + field.sources[found.indices], found.indptr.copy()
                parts.append(sparse.csr_array(entries, shape))
                if len(field) < len(field.sources):
                    parts[-1].sum_duplicates()
        return sum(parts[1:], parts[0]) if parts else sparse.csr_array(shape)

    def by_inputs(self) -> sparse.csr_array:
        return sparse.hstack([*map(self._or_zero, self.unknowns.inputs)], format="csr")

    def _or_zero(self, given: Terminal) -> sparse.csr_array:
        if (found := self.by(given)) is None:
            return sparse.csr_array((self.rows, len(self.unknowns.array_of(given))))
        return found


class Assembly(Differentiable):
    """An assembly evaluates a residual, which has a test function, or a functional.

    Making one compiles it, and is collective.
    """

    def __init__(self, form: ufl.Form, unknowns: Unknowns) -> None:
        self._form = form = _with_fixed_quadrature(form)
        self.unknowns, replica, rank = unknowns, unknowns.replica, len(form.arguments())
        tested = [replica.copy_of(unknowns.u).function_space] * rank
        self.rows = len(unknowns.array_of(unknowns.u)) if rank else 1
        self.terminals, self.in_derivative = terminals_of(form), set()
        self._value, self._forms = replica.form(form, tested), dict[Terminal, fem.Form]()
        for by in unknowns.all:
            varied = [] if isinstance(by, fem.Constant) else [replica.copy_of(by).function_space]
            if by in self.terminals and not (found := derivative_by(form, by, rank)).empty():
                self._forms[by] = replica.form(found, tested + varied)
                if by is unknowns.u:
                    self.in_derivative = terminals_of(found)
        self._matrices: dict[int, dolfinx.la.MatrixCSR] = {}

    def value(self) -> Any:
        return _vector(self._value)

    def in_cells(self) -> Floats:
        """Return a residual tested with 1 in each cell, in any order. The first call is collective.

        The flux terms then vanish, which leaves the cell's sources and boundary terms.
        """
        return _vector(self._tested_by_cells)

    @cached_property
    def _tested_by_cells(self) -> fem.Form:
        replica, (v,) = self.unknowns.replica, self._form.arguments()
        form = ufl.replace(self._form, {v: ufl.TestFunction(dg0_space(replica.grid.mesh))})
        if v.ufl_element().discontinuous:  # its fluxes are the integrals over the inner faces
            form = ufl.Form([i for i in form.integrals() if i.integral_type() != "interior_facet"])
        return replica.form(form, [dg0_space(replica.mesh)])

    def by(self, given: Terminal) -> sparse.csr_array | None:
        if (form := self._forms.get(given)) is None:
            return None
        shape = self.rows, len(self.unknowns.array_of(given))
        if form.rank < 2:
            return sparse.csr_array(np.reshape(_vector(form), shape))
        if id(form) not in self._matrices:
            blocks = {space.dofmap.index_map_bs for space in form.function_spaces}
            if len(blocks) > 1 or max(blocks) > _LARGEST_BLOCK:
                return _by_petsc(form, shape)
            self._matrices[id(form)] = fem.create_matrix(form, dolfinx.la.BlockMode.expanded)
        matrix = self._matrices[id(form)]
        matrix.set_value(0.0)
        fem.assemble_matrix(matrix, form)
        return sparse.csr_array((matrix.data.copy(), matrix.indices, matrix.indptr), shape)


def _with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """Return the form with the degrees of quadrature that DOLFINx would choose for it stated.

    Its derivatives would otherwise get degrees of their own, and not be exact.
    """
    degrees: dict[tuple[str, Any], int] = {}
    data = compute_form_data(
        form, do_apply_integral_scaling=True, do_append_everywhere_integrals=False
    )
    for group in data.integral_data:
        for each in (e for e in group.integrals if "quadrature_degree" not in e.metadata()):
            for tag in group.subdomain_id:
                key = group.integral_type, "everywhere" if tag == "otherwise" else tag
                degree = int(np.max(each.metadata()["estimated_polynomial_degree"]))
                degrees[key] = max(degree, degrees.get(key, 0))

    def fixed(integral: ufl.Integral) -> ufl.Integral:
        kind, tags = integral.integral_type(), np.ravel(integral.subdomain_id()).tolist()
        degree = max(degrees.get((kind, tag), 0) for tag in tags)
        if kind == "vertex" or integral.metadata().get("quadrature_rule") == "custom":
            return integral
        return integral.reconstruct(metadata={"quadrature_degree": degree} | integral.metadata())

    return ufl.Form([*map(fixed, form.integrals())])


def _vector(form: fem.Form) -> Any:
    return fem.assemble_vector(form).array if form.rank else float(fem.assemble_scalar(form))


def _by_petsc(form: fem.Form, shape: tuple[int, int]) -> sparse.csr_array:
    """Assemble by PETSc, as DOLFINx's own matrices take only small and equal blocks."""
    from dolfinx.fem import petsc

    matrix = petsc.assemble_matrix(form, kind="aij")
    matrix.assemble()
    starts, columns, values = matrix.getValuesCSR()
    matrix.destroy()
    return sparse.csr_array((values, columns, starts), shape)
