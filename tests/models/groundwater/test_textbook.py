"""Flow in time and with a water table, against solutions that are known in closed form."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from aquifers import busy_site, hantush, theis
from helpers import box
from scipy.special import erfc, kv

import fem_pickle as fp
from fem_pickle.models.binding.predictions import predictor

SCHEMES = "two-point", "elements"
RATE, K, STORAGE = 500.0, 200.0, 1e-3
RADII, TIMES = (
    each.ravel() for each in np.meshgrid([0.1, 5.0, 30.0, 120.0], np.geomspace(0.03, 30, 5))
)


def triangles(side):
    return dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, side, side)


def everywhere(x):
    return np.full(x.shape[1], True)


def predicted(problem, log_k, predictions):
    model, values = problem.forward(problem.values(log_k), [max(p.time for p in predictions)])
    return predictor(problem, model, predictions).simulate(values).predicted


def drawdowns(rate=-RATE, sources=(), aquifer=None, log_k=None, radii=RADII, times=TIMES, **well):
    """A radius of 0.1 is the well itself."""
    points = np.outer(np.where(radii > 0.1, radii, 0), [0.6, 0.8])
    problem = fp.Groundwater.around_wells(
        [fp.Experiment("test", [fp.Well([[0, 0]], rate, 0.1, **well)])],
        np.unique(points, axis=0),
        sources,
        aquifer=aquifer or fp.Aquifer(storage=STORAGE),
        fine=True,
    )
    asked = [
        fp.Prediction(str(n), experiment="test", drawdown=point, time=time)
        for n, (point, time) in enumerate(zip(points, times, strict=True))
    ]
    return predicted(problem, np.log(K) if log_k is None else log_k, asked)


def test_theis():
    assert drawdowns() == pytest.approx(theis(RADII, TIMES, RATE, K, STORAGE), rel=0.01)


@pytest.mark.parametrize("sources", [[], [fp.Drain([[5, 5]], 9.0, 1.0)]], ids=["linear", "stepped"])
def test_a_well_off_its_cells_centre_acts_at_its_point(sources):
    """At its cell's centre it would be 6 m off, and miss by over 10%."""
    well, offsets = np.array([204.5, 204.5]), np.array([[0, 0], [40, 0], [-40, 0], [-30, -30]])
    problem = fp.Groundwater(
        box(41, 41, warp=lambda points: 410 * points - 5),
        [fp.Dirichlet("left", 0.0)],
        sources,
        [fp.Experiment("test", [fp.Well([well], -RATE, 0.1)])],
        aquifer=fp.Aquifer(storage=STORAGE),
        time=fp.Time(start=0.0),
    )
    asked = [
        fp.Prediction(str(each), experiment="test", drawdown=well + each, time=0.02)
        for each in offsets
    ]
    radii = np.maximum(np.linalg.norm(offsets, axis=1), 0.1)
    wanted = theis(radii, np.full(4, 0.02), RATE, K, STORAGE)
    assert predicted(problem, np.log(K), asked) == pytest.approx(wanted, rel=0.035)


def test_hantush_and_jacob():
    found = drawdowns(sources=[fp.Aquitard(0.0, 300.0)])
    assert found == pytest.approx(hantush(RADII, TIMES, RATE, K, STORAGE, 300.0), rel=0.01)


def test_steps_and_recovery_add_up():
    changes = ((0, RATE), (0.1, RATE), (0.9, -2 * RATE))
    wanted = sum(theis(RADII, TIMES - start, rate, K, STORAGE) for start, rate in changes)
    found = drawdowns(fp.Series([0, 0.1, 0.9], [-RATE, -2 * RATE, 0]))
    assert found == pytest.approx(wanted, rel=0.01)


def test_a_skin_lowers_the_pumped_well_alone():
    more = drawdowns(skin=3.0) - drawdowns()
    assert more == pytest.approx((RADII == 0.1) * 3 * RATE / (2 * np.pi * K), abs=1e-6)


def test_a_wide_casing_gives_the_first_water_as_papadopulos_and_cooper_found():
    def transform(p):
        x = 0.1 * np.sqrt(p * STORAGE / K)
        return RATE / p / (2 * np.pi * K * x * kv(1, x) / kv(0, x) + np.pi * p)

    def inverted(time):  # along Talbot's contour
        angles = (np.arange(16) + 0.5) * np.pi / 16
        p = 6.4 / time * angles * (1 / np.tan(angles) + 1j)
        slopes = 1 + 1j * (angles / np.sin(angles) ** 2 - 1 / np.tan(angles))
        return 0.4 / time * np.sum(np.exp(p * time) * transform(p) * slopes).real

    times = np.geomspace(1e-3, 10, 5)
    found = drawdowns(radii=np.full(5, 0.1), times=times, casing=1.0)
    assert found == pytest.approx([inverted(time) for time in times], rel=0.01)
    assert found[0] < 0.1 * theis(0.1, times[0], RATE, K, STORAGE)


def test_steps_in_a_deep_water_table_follow_theis():
    aquifer = fp.Aquifer(bottom=-2000.0, specific_yield=STORAGE)
    problem = fp.Groundwater.around_wells(
        [fp.Experiment("test", [fp.Well([[0, 0]], -RATE, 0.1)])], [[30, 0]], aquifer=aquifer
    )
    times = np.array([0.1, 0.5])
    asked = [fp.Prediction(str(t), experiment="test", drawdown=[30, 0], time=t) for t in times]
    found = predicted(problem, np.log(K / 2000), asked)
    assert found == pytest.approx(theis(30, times, RATE, K, STORAGE), rel=0.015)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_level_that_rises_spreads_as_erfc(scheme):
    rise = fp.Dirichlet("left", fp.Series([0, 1e-3], [5.0, 6.0]))
    problem = fp.Groundwater(box(300), [rise], aquifer=fp.Aquifer(storage=2.0), scheme=scheme)
    wanted = 5 + erfc(problem.centroids[:, 0] / np.sqrt(4 * 0.02 / 2.0))
    assert problem.values(problem.solve(0.0, time=0.021)) == pytest.approx(wanted, abs=1e-3)


@pytest.mark.parametrize(
    ("mesh", "scheme"), [(lambda: box(40), "two-point"), (lambda: triangles(40), "elements")]
)
def test_dupuit(mesh, scheme):
    sides, aquifer = [fp.Dirichlet("left", 10.0), fp.Dirichlet("right", 4.0)], fp.Aquifer(bottom=0)
    problem = fp.Groundwater(mesh(), sides, [fp.Recharge(50.0)], aquifer=aquifer, scheme=scheme)
    x = problem.centroids[:, 0]
    wanted = np.sqrt(100 - 84 * x + 50 * x * (1 - x))
    assert problem.values(problem.solve(0.0)) == pytest.approx(wanted, rel=2e-3)


def test_cells_drain_and_refill():
    level = fp.Series([0, 0.1, 60], [2.0, 0.2, 2.0])
    aquifer = fp.Aquifer(bottom=lambda x: 1.5 * x[0], specific_yield=0.2)
    time = fp.Time(outputs=[0.2, 59.0, 90.0])
    problem = fp.Groundwater(box(20), [fp.Dirichlet("left", level)], aquifer=aquifer, time=time)
    model, values = problem.forward(problem.values(0.0))
    _, drained, full = model.simulate(values).states.reshape(3, -1)
    x = problem.centroids[:, 0]
    assert (drained - 1.5 * x)[x > 0.3].max() < 0.01
    assert full == pytest.approx(2.0, abs=1e-3)
    assert model.budget(values).summary(0)["imbalance"] < 1e-8


@pytest.mark.parametrize(
    ("source", "inflow"),
    [
        (fp.Leakage([[0.95]], 3.0, 0.5, bottom=2.0), 0.5),  # far above the water table
        (fp.Leakage([[0.95]], 3.0, 0.5, bottom=-2.0), 3 / (2 + 0.95)),
        (fp.Drain([[0.95]], 1.0, 0.5), 0.0),
        (fp.Drain([[0.95]], -1.0, 0.5), -1 / (2 + 0.95)),
    ],
)
def test_rivers_disconnect_and_drains_only_take(source, inflow):
    problem = fp.Groundwater(box(10), [fp.Dirichlet("left", 0.0)], [source])
    assert problem.values(problem.solve(0.0)).max(
        initial=-np.inf, where=problem.centroids[:, 0] > 0.9
    ) == pytest.approx(0.95 * inflow, abs=1e-8)


def test_turned_anisotropy_on_triangles_is_of_second_order():
    """u = exp(a·x) cos(b·x) solves the equation if aᵀKa = bᵀKb and aᵀKb = 0."""
    along, across = np.array([[np.sqrt(3), 1], [-1, np.sqrt(3)]]) / 2

    def exact(x):
        return np.exp(along @ x[:2]) * np.cos(across @ x[:2] / np.sqrt(0.1))

    def miss(side):
        aquifer = fp.Aquifer(anisotropy=[1, 0.1], angle=30)
        problem = fp.Groundwater(
            triangles(side), [fp.Dirichlet(everywhere, exact)], aquifer=aquifer
        )
        assert problem.scheme == "elements"
        return np.sqrt(
            np.mean((problem.values(problem.solve(0.0)) - exact(problem.centroids.T)) ** 2)
        )

    assert miss(32) < 3e-3
    assert np.log2(miss(16) / miss(32)) > 1.8


def test_a_well_in_turned_anisotropy_follows_papadopulos():
    """His solution is Theis's, for the geometric mean of k and a stretched distance."""
    along, across = np.array([[np.sqrt(3), 1], [-1, np.sqrt(3)]]) / 2
    points = np.array([30 * along, 30 * across, [0, -40]])
    problem = fp.Groundwater.around_wells(
        [fp.Experiment("test", [fp.Well([[0, 0]], -RATE, 0.1)])],
        points,
        aquifer=fp.Aquifer(storage=STORAGE, anisotropy=[1, 0.25], angle=30),
        fine=True,
    )
    asked = [fp.Prediction(str(p), experiment="test", drawdown=p, time=0.3) for p in points]
    distances = np.sqrt(0.5 * (points @ along) ** 2 + 2 * (points @ across) ** 2)
    wanted = theis(distances, 0.3, RATE, K / 2, STORAGE)
    assert predicted(problem, np.log(K), asked) == pytest.approx(wanted, rel=0.02)


def test_a_mound_decays_on_triangles_as_its_fourier_mode():
    def mound(x):
        return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])

    problem = fp.Groundwater(
        triangles(32),
        [fp.Dirichlet(everywhere, 0.0)],
        aquifer=fp.Aquifer(storage=2.0),
        time=fp.Time(start=mound),
        scheme="elements",
    )
    wanted = mound(problem.centroids.T) * np.exp(-(np.pi**2) * 0.1)
    assert problem.values(problem.solve(0.0, time=0.1)) == pytest.approx(wanted, abs=2e-3)


def test_anisotropy_is_a_stretch_of_the_axes():
    def solved(mesh, at, rate, **options):
        sides = [fp.Dirichlet(side, 0.0) for side in ("left", "top")]
        problem = fp.Groundwater(mesh, sides, [fp.Well([at], rate)], **options)
        order = np.lexsort(problem.centroids.round(9).T)
        return problem.values(problem.solve(0.0))[order]

    found = solved(box(8, 8), [0.45, 0.3], 1.0, aquifer=fp.Aquifer(anisotropy=[1, 0.25]))
    stretched = solved(box(8, 8, warp=lambda points: points * [1, 2]), [0.45, 0.6], 2.0)
    assert found == pytest.approx(stretched)


@pytest.mark.parametrize(
    "options", [{}, {"start": 2.3}, {"bottom": 0.5}, {"bottom": 0.5, "start": 2.3}]
)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_budgets_close(options, scheme):
    problem = busy_site(**options, scheme=scheme)[0]
    log_k = np.random.default_rng(0).standard_normal(25)
    model, values = problem.forward(log_k, [0.1, 0.25])
    budget = model.budget(values)
    for state in (0, 1):
        assert budget.summary(state)["imbalance"] < 1e-8 < 0.1 < budget.summary(state)["inflow"]
