"""A UFL form is assembled here, with its derivatives by u, the fields and any uncertain inputs."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.algorithms import compute_form_data, expand_derivatives

from fem_pickle.base.arrays import Floats
from fem_pickle.grid.geometry import dg0_space
from fem_pickle.models.forms.fields import FormFields
from fem_pickle.models.forms.replica import Replica


@dataclass(frozen=True)
class Unknowns:
    """The user's forms are functions of these, on the copy of the mesh where they are assembled.

    `inputs` are the uncertain constants and functions. Their values form one vector, in order.
    """

    replica: Replica
    u: fem.Function
    fields: FormFields
    inputs: Sequence[fem.Constant | fem.Function]

    def array_of(self, given: fem.Constant | fem.Function) -> Floats:
        """Return the array from which the assembler reads a constant or a function."""
        is_constant = isinstance(given, fem.Constant)
        return given.value.reshape(-1) if is_constant else self.replica.copy_of(given).x.array

    @contextmanager
    def at(self, u: Floats, fields: Floats, inputs: Floats) -> Iterator[None]:
        """Set all values for a block of code, after which the user's constants get theirs back."""
        self.array_of(self.u)[:] = u
        for field, part in self.fields.parts.items():
            self.array_of(field.function)[:] = fields[part][field.sources]
        arrays = [self.array_of(each) for each in self.inputs]
        given = [each.copy() for each in arrays]
        ends = np.cumsum([len(a) for a in arrays], dtype=int)
        try:
            for array, values in zip(arrays, np.split(inputs, ends), strict=False):
                array[:] = values
            yield
        finally:
            for array, values in zip(arrays, given, strict=True):
                array[:] = values


class Assembly:
    """An assembly evaluates a residual, which has a test function, or a functional.

    Making one compiles it, and is collective. Call its methods within `Unknowns.at`. Each
    derivative is a sparse matrix, which for a functional has one row.
    """

    def __init__(self, form: ufl.Form, unknowns: Unknowns) -> None:
        self._form = form = _with_fixed_quadrature(form)
        self._unknowns, replica, rank = unknowns, unknowns.replica, len(form.arguments())
        tested = [replica.copy_of(unknowns.u).function_space] * rank
        self._rows = len(unknowns.array_of(unknowns.u)) if rank else 1

        def derivative(by: fem.Constant | fem.Function) -> ufl.Form:
            if isinstance(by, fem.Constant):
                variable = ufl.variable(by)
                return expand_derivatives(ufl.diff(ufl.replace(form, {by: variable}), variable))
            return expand_derivatives(
                ufl.derivative(form, by, ufl.Argument(by.function_space, rank))
            )

        self.is_linear = unknowns.u not in derivative(unknowns.u).coefficients()
        self._value, self._forms = replica.form(form, tested), dict[Any, fem.Form | None]()
        fields = [each.function for each in unknowns.fields.parts]
        for by in (unknowns.u, *fields, *unknowns.inputs):
            varied = [] if isinstance(by, fem.Constant) else [replica.copy_of(by).function_space]
            found = derivative(by)
            self._forms[by] = None if found.empty() else replica.form(found, tested + varied)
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
        replica, (v,) = self._unknowns.replica, self._form.arguments()
        form = ufl.replace(self._form, {v: ufl.TestFunction(dg0_space(replica.grid.mesh))})
        if v.ufl_element().discontinuous:  # its fluxes are the integrals over the inner faces
            form = ufl.Form([i for i in form.integrals() if i.integral_type() != "interior_facet"])
        return replica.form(form, [dg0_space(replica.mesh)])

    def by_state(self) -> sparse.csr_array:
        """Return the derivative by u. That of a residual always has the same pattern."""
        return self._by(self._unknowns.u)

    def by_fields(self) -> sparse.csr_array:
        pairs = self._unknowns.fields.spreads.items()
        first, *others = (self._by(each.function) @ spread for each, spread in pairs)
        return sum(others, first)

    def by_inputs(self) -> sparse.csr_array:
        return sparse.hstack([self._by(each) for each in self._unknowns.inputs], format="csr")

    def _by(self, given: fem.Constant | fem.Function) -> sparse.csr_array:
        form, shape = self._forms[given], (self._rows, len(self._unknowns.array_of(given)))
        if form is None:
            return sparse.csr_array(shape)
        if form.rank < 2:
            return sparse.csr_array(np.reshape(_vector(form), shape))
        if len({space.dofmap.index_map_bs for space in form.function_spaces}) > 1:
            return _with_unequal_blocks(form, shape)
        if id(form) not in self._matrices:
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


def _with_unequal_blocks(form: fem.Form, shape: tuple[int, int]) -> sparse.csr_array:
    """Assemble by PETSc, as a DOLFINx matrix cannot have vector rows and scalar columns."""
    from dolfinx.fem import petsc

    matrix = petsc.assemble_matrix(form, kind="aij")
    matrix.assemble()
    starts, columns, values = matrix.getValuesCSR()
    matrix.destroy()
    return sparse.csr_array((values, columns, starts), shape)
