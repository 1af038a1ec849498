"""Members can be solved and summed in float32, where sampling error swamps its round-off."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Floats, Floats32, Ints
from fem_pickle.base.errors import SolveError
from fem_pickle.models.interface import HasFloat32
from fem_pickle.numerics.blas import add_symmetrised_products, outer_products_float32

# Members are summed in batches that do not depend on how they are dealt, and so nor does round-off.
BATCH = 640
PILOTS = 32
# The error that single precision may have, as a share of the sampling error.
_ALLOWED = 0.02


@dataclass(frozen=True)
class Float32Solver:
    """This solver gives the members' moments in single precision.

    The dominant directions `basis` are summed apart, or their round-off would drown the weak ones.
    """

    model: HasFloat32
    states: Ints
    mean: Floats32
    modes: Floats32
    typical: Floats  # (states, entries)
    basis: Floats32

    @classmethod
    def tried(
        cls,
        model: HasFloat32,
        states: Ints,
        expansion: tuple[Floats, Floats],
        typical: Floats,
        pilots: tuple[Floats, Floats],
        count: int,
    ) -> "Float32Solver | None":
        """Return a solver if it reproduces the pilot members closely enough, and otherwise None.

        `pilots` are their coefficients, and their departures in double precision.
        """
        (mean, modes), (normals, exact) = expansion, pilots
        basis = np.ascontiguousarray(np.linalg.qr(exact.T)[0].T, np.float32)
        solver = cls(
            model, states, mean.astype(np.float32), modes.astype(np.float32), typical, basis
        )
        try:
            error = np.linalg.norm(solver.departures(normals) - exact)
        except SolveError:
            return None
        return solver if error < _ALLOWED * np.linalg.norm(exact) / np.sqrt(count) else None

    def departures(self, normals: Floats, room: Floats32 | None = None) -> Floats32:
        """Return the members' states less the typical ones, as (members, states × entries)."""
        fields = np.matmul(normals.astype(np.float32), self.modes, out=room)
        fields += self.mean
        out = np.empty((len(fields), *self.typical.shape), np.float32)
        self.model.departures(fields, self.states, self.typical, out)
        return out.reshape(len(out), -1)

    def sums(
        self, normals: Callable[[slice], Floats], batches: list[slice]
    ) -> tuple[Floats, Floats]:
        """Return the sum of the departures, and the lower triangle of their outer products' sum."""
        size, basis = self.typical.size, self.basis.astype(float)
        total, products = np.zeros(size), np.zeros((size, size), order="F")
        crosses, among = np.zeros(basis.shape), np.zeros((len(basis),) * 2)
        part = np.zeros_like(products, np.float32)
        room = np.empty((BATCH, len(self.mean)), np.float32)
        for batch in batches:
            rest = self.departures(normals(batch), room[: batch.stop - batch.start])
            strong = rest @ self.basis.T
            rest -= strong @ self.basis
            outer_products_float32(part, rest)
            products += part
            crosses += strong.T @ rest
            strong = strong.astype(float)
            among += strong.T @ strong
            total += rest.sum(axis=0) + strong.sum(axis=0) @ basis
        crosses += among @ basis / 2
        add_symmetrised_products(products, basis, crosses)
        return total, products
