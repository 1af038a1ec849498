"""Equations with unknowns, states, load cases and times of the user's own."""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from equations import held, left, tagged_sides

import fem_pickle as fp
from fem_pickle.models.binding.observations import bind

POINTS = np.random.default_rng(0).uniform(0.03, 0.97, (30, 2))
WALL = {
    "log_k": lambda x: 0.6 * np.sin(4 * x[0]) * np.cos(3 * x[1]),
    "log_h": lambda x: 1 + np.sin(3 * x[1]),
    "source": [3.0, 1.0],
}


def model_of(problem, data=None):
    found = bind(problem, data or fp.Observations(u=fp.Samples(POINTS[:6], np.ones(6))))
    return found.model, found.readings.states


def square(side, kind="triangle"):
    return dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, side, side, dolfinx.mesh.CellType[kind])


def wall_form(u, log_k, log_h, source, v, ds):
    flux = ufl.exp(log_k) * ufl.inner(ufl.grad(u), ufl.grad(v))
    return (flux - source * v) * ufl.dx + ufl.exp(log_h) * u * v * ds(1)


def wall(side=6):
    """Heat flow with a conductivity on P1, a coefficient on the right side, and zoned sources."""
    mesh = square(side)
    space, ds = fem.functionspace(mesh, ("Lagrange", 1)), tagged_sides(mesh)
    return fp.Equation(
        lambda u, log_k, log_h, source, v: wall_form(u, log_k, log_h, source, v, ds),
        space,
        [held(space, 1.0, left)],
        fields={"log_k": space, "log_h": space, "source": lambda x: 4 + 3 * (x[1] > 0.5)},
    )
