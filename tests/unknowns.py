"""Equations with unknowns, states, load cases and times of the user's own."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from equations import held, left, tagged_sides
from strips import all_at_once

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


def solved_by_dolfinx(residual, space, bcs):
    a, load = ufl.system(residual(ufl.TrialFunction(space), ufl.TestFunction(space)))
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    return LinearProblem(
        a, load, bcs=bcs, petsc_options_prefix="own", petsc_options=options
    ).solve()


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


def mixed(mesh, *elements):
    made = [basix.ufl.element(e[0], mesh.basix_cell(), e[1], shape=e[2:] or None) for e in elements]
    return fem.functionspace(mesh, basix.ufl.mixed_element(made))


def held_part(space, part, value, marker):
    """A condition on a subspace, and the function that is its value."""
    mesh, function = space.mesh, fem.Function(space.sub(part).collapse()[0])
    function.interpolate(value)
    faces = dolfinx.mesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, marker)
    spaces = space.sub(part), function.function_space
    dofs = fem.locate_dofs_topological(spaces, mesh.topology.dim - 1, faces)
    return fem.dirichletbc(function, dofs, space.sub(part)), function


def darcy_form(w, log_k, t):
    (q, p), (r, s) = ufl.split(w), ufl.split(t)
    return (ufl.exp(-log_k) * ufl.inner(q, r) - p * ufl.div(r) - (ufl.div(q) - 1) * s) * ufl.dx


def darcy(side=4):
    """Mixed Darcy flow on second-order RT, with an uneven inflow on the left."""
    space = mixed(square(side), ("RT", 2), ("DG", 1))
    inflow = held_part(space, 0, lambda x: np.array([1 + x[1], 0 * x[1]]), left)[0]
    return fp.Equation(darcy_form, space, [inflow]), inflow


def stokes_form(w, log_mu, t, force):
    (u, p), (v, q) = ufl.split(w), ufl.split(t)
    viscous = ufl.exp(log_mu) * ufl.inner(ufl.grad(u), ufl.grad(v))
    return (viscous - p * ufl.div(v) - q * ufl.div(u) - ufl.dot(force, v)) * ufl.dx


def cavity(side=4):
    """Enclosed Stokes flow under a lid, and in an experiment under a force alone."""
    mesh = square(side)
    space, force = mixed(mesh, ("P", 2, 2), ("P", 1)), fem.Constant(mesh, (0.0, 0.0))
    walls, lid = held_part(
        space, 0, lambda x: np.array([4 * x[0] * (1 - x[0]) * x[1], 0 * x[0]]), lambda x: x[0] > -1
    )
    return fp.Equation(
        lambda w, log_mu, t: stokes_form(w, log_mu, t, force),
        space,
        [walls],
        fields={"log_mu": fem.functionspace(mesh, ("Lagrange", 1))},
        experiments={"still": {lid: (0, 0), force: (2, -3)}},
    ), lid


def loaded(side=5, repeats=0):
    """Diffusion with a reaction, in load cases that change its source, a level and the matrix."""
    mesh = square(side)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    source, level, decay = fem.Function(space), fem.Constant(mesh, 1.0), fem.Constant(mesh, 0.5)

    def residual(u, log_k, v):
        flux = ufl.exp(log_k) * ufl.inner(ufl.grad(u), ufl.grad(v))
        return (flux + (decay * u - source) * v) * ufl.dx

    experiments = {
        "heated": {source: lambda x: 6 * x[1]},
        "decaying": {decay: 9.0},
        "raised": {level: 2.0, source: -4.0},
        **{f"as stated {n}": {} for n in range(repeats)},
    }
    totals = {"lost": lambda u, log_k: decay * u * ufl.dx}
    bcs = [held(space, level, left)]
    problem = fp.Equation(residual, space, bcs, experiments=experiments, functionals=totals)
    return problem, (source, level, decay)


def flux(u, log_k):
    return -ufl.exp(log_k) * ufl.grad(u)


def cooling(side=5, steps=6, **more):
    """Diffusion in time from an unknown start, with an unknown capacity and a rising source."""
    mesh = square(side)
    space, time = fem.functionspace(mesh, ("Lagrange", 1)), fem.Constant(mesh, 0.0)
    rate, level = fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.0)
    return fp.Equation(
        lambda u, _, __, v: (ufl.inner(ufl.grad(u), ufl.grad(v)) - rate * time * v) * ufl.dx,
        space,
        [held(space, level, left)],
        fields={"start": space, "log_c": lambda x: x[0] > 0.4},
        experiments={"heated": {rate: 30.0}},
        uncertain={"level": fp.Uncertain(level, std=0.05)},
        mass=lambda u, _, log_c, v: ufl.exp(log_c) * u * v * ufl.dx,
        times=np.linspace(0, 0.12, steps + 1),
        time=time,
        **{"initial": "start"} | more,
    )


def reacting():
    """A reaction in time that is not linear, nor is its mass, with no diffusion."""
    space = fem.functionspace(dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("DG", 0))
    return fp.Equation(
        lambda u, log_k, v: ufl.exp(log_k) * u**4 * v * ufl.dx,
        space,
        mass=lambda u, v: u**2 * v * ufl.dx,
        times=np.r_[0.001, np.linspace(0.02, 0.5, 25)],
        initial=1.0,
    )


def some(count=6, columns=(), dim=2, **more):
    return fp.Samples(POINTS[:count, :dim], np.ones((count, *columns)), **more)


def load_cases():
    read = {
        "heated": [some(), some(3, (2,), of=flux)],
        "decaying": some(3, of=lambda u, log_k: u**2 * log_k),
        "raised": some(),
    }
    flows = [fp.Flow("lost", 1.0, experiment=each) for each in (None, "decaying")]
    return model_of(loaded()[0], fp.Observations(experiments=read, flows=flows))


def shared_adjoints():
    read = {name: some() for name in ("heated", "decaying", "raised")}
    return model_of(loaded()[0], fp.Observations(experiments=read))


def in_time():
    times = [0.0, 0.02, 0.05, 0.12]
    heated = some(4, times=times, of=lambda u, _, log_c: ufl.exp(log_c + u))
    problem = cooling(initial=lambda start, _: ufl.exp(start))
    return model_of(
        problem, fp.Observations(u=some(4, times=times), experiments={"heated": heated})
    )


OWN_MODELS = {
    "fields on nodes, a side and zones": lambda: model_of(wall()),
    "mixed Darcy": lambda: model_of(darcy()[0], fp.Observations(u=some(6, (3,)))),
    "enclosed Stokes": lambda: model_of(cavity()[0], fp.Observations(u=some(6, (3,)))),
    "load cases and expressions": load_cases,
    "load cases read alike": shared_adjoints,
    "a form in time, all at once": all_at_once(in_time),
    "a nonlinear form in time": lambda: model_of(
        reacting(), fp.Observations(u=some(3, dim=1, times=[0.1, 0.33, 0.5]))
    ),
}
