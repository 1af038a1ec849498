"""Small MODFLOW 6 models, built with FloPy, that together use all that is reproduced."""

import tempfile
from pathlib import Path

import flopy.mf6 as mf
import numpy as np

import fem_pickle as fp
from fem_pickle.models.binding.observations import bind

ROWS, COLUMNS, LAYERS = 8, 9, 3
PERIODS = [(1.0, 1, 1.0), (30.0, 3, 1.4), (20.0, 2, 1.0), (40.0, 2, 1.0)]
# Each is a model: what it has on top of the plainest one.
VARIANTS = {
    "plain": "",
    "newton": "newton holes k22 reduce hfb stream segments held excess",
    "vertices": "vertices holes k22 ratios hfb series arrays coefficient negative seepage",
    "in-series": "newton vertices seepage stream series array-series multiplier fraction feet",
    "perched": "perched variablecv dewatered logarithmic confined-only binary fixed arrays irch",
    "thickstrt": "thickstrt amt-lmk multiplier segments surface-rate hfb reduce rock settles",
    "dry": "dry amt-hmk holes surface-rate stream threshold unmarked",
}
_UNCERTAIN = {
    "k33": {"factor": 2, "each": "cell"},
    "ss": {"factor": 2, "each": "layer"},
    "sy": {"factor": 1.5},
    "chd_0": {"std": 0.1, "each": "period"},
    "pumps": {"factor": 1.2, "each": ["entry", "period"], "correlation": 2},
    "rch_0": {"factor": 1.3, "each": ["cell", "period"]},
    "evt_0": {"factor": 1.5},
    "ghb_0": {"factor": 2, "std": 0.1, "each": "entry"},
    "riv_0": {"factor": 2, "std": 0.1},
    "drn_0": {"factor": 2, "std": 0.1, "each": "period"},
}


def uncertain_in(features):
    further = {"stream": ("sfr_0", "entry"), "hfb": ("hfb_0", "cell")}
    own = (further[name] for name in features.split() if name in further)
    return _UNCERTAIN | {key: {"factor": 2, "each": each} for key, each in own}


def build(folder, features="", seed=0):
    """Write the model, and give the path of its mfsim.nam."""
    has, random = set(features.split()).__contains__, np.random.default_rng(seed)
    simulation = mf.MFSimulation(sim_ws=str(folder), verbosity_level=0)
    mf.ModflowTdis(
        simulation, nper=4, perioddata=PERIODS, time_units="days", start_date_time="2020-01-01"
    )
    mf.ModflowIms(
        simulation,
        complexity="complex" if has("newton") else "simple",
        linear_acceleration="bicgstab",
        outer_dvclose=1e-9,
        inner_dvclose=1e-10,
        rcloserecord=1e-8,
        outer_maximum=2000,
        inner_maximum=300,
    )
    newton = "NEWTON" if has("newton") else None
    model = mf.ModflowGwf(simulation, modelname="site", save_flows=True, newtonoptions=newton)
    cell = _ground(model, has, random)
    _lists(model, has, cell)
    _recharge(model, has, cell, random)
    if has("stream"):
        _stream(model, has, cell)
    mf.ModflowGwfoc(
        model,
        head_filerecord="site.hds",
        budgetcsv_filerecord="site.csv",
        saverecord=[("HEAD", "LAST")],
    )
    simulation.write_simulation(silent=True)
    return folder / "mfsim.nam"


def _ground(model, has, random):
    """Gives the function from a layer, a row and a column to the cell's identifier."""
    plan = (ROWS * COLUMNS,) if has("vertices") else (ROWS, COLUMNS)
    shape = LAYERS, *plan

    def field(centres, spread):
        noise = random.standard_normal((LAYERS, ROWS * COLUMNS))
        return (np.c_[centres] * np.exp(spread * noise)).reshape(shape)

    bottoms = field([20.0, 14.0, 3.0], 0.02).reshape(LAYERS, ROWS, COLUMNS)
    domain = np.ones((LAYERS, ROWS, COLUMNS), int)
    if has("dry") or has("rock"):
        bottoms[0, 5:7, 2:4] = 29.5
    if has("holes"):
        domain[:, 0, 4], domain[0, 7, 3], domain[1, 2:4, 5:7] = 0, 0, -1
    layers = {"nlay": LAYERS, "top": 30.0, "botm": bottoms.reshape(shape)}
    layers |= {"idomain": domain.reshape(shape), "length_units": "meters"}
    layers |= {"xorigin": 5000.0, "yorigin": 2000.0, "angrot": 20.0}
    widths, heights = (random.uniform(70, 130, count) for count in (COLUMNS, ROWS))
    if has("vertices"):
        mf.ModflowGwfdisv(model, ncpl=plan[0], **_polygons(widths, heights, random), **layers)
    else:
        mf.ModflowGwfdis(model, nrow=ROWS, ncol=COLUMNS, delr=widths, delc=heights, **layers)
    mf.ModflowGwfic(model, strt=26.0 + 3.8 * has("rock"))
    k = field([8.0, 0.3, 12.0], 0.4)
    ratios = has("ratios") or None
    options = {"k33": field([0.1] * 3, 0.3) * (1 if ratios else k), "k33overk": ratios}
    if has("k22"):
        options |= {"k22": 0.4 * (1 if ratios else k), "k22overk": ratios}
        options |= {"angle1": field([30.0] * 3, 0.5)}
    if has("variablecv"):
        options["cvoptions"] = "DEWATERED" if has("dewatered") else " "
    mf.ModflowGwfnpf(
        model,
        k=k,
        icelltype=[-1 if has("thickstrt") or has("negative") else 1, int(has("perched")), 0],
        thickstrt=has("thickstrt") or None,
        perched=has("perched") or None,
        alternative_cell_averaging=next(filter(has, ("logarithmic", "amt-lmk", "amt-hmk")), None),
        **options,
    )
    steady = {0: True, 3: True} if has("settles") else {0: True}
    mf.ModflowGwfsto(
        model,
        iconvert=[1, 1, 0],
        ss=field([1e-3 if has("coefficient") else 1e-4] * 3, 0.3),
        sy=0.1,
        storagecoefficient=has("coefficient") or None,
        ss_confined_only=has("confined-only") or None,
        **({} if has("unmarked") else {"steady_state": steady, "transient": {1: True}}),
    )
    if has("vertices"):
        return lambda layer, row, column: (layer, row * COLUMNS + column)
    return lambda *indices: indices


def _polygons(widths, heights, random):
    """Rows and columns whose corners are moved."""
    x, y = np.meshgrid(np.r_[0, np.cumsum(widths)], np.r_[0, np.cumsum(heights)][::-1])
    corners = np.c_[x.ravel(), y.ravel()] + random.uniform(-15, 15, (x.size, 2))
    first = np.arange(x.size).reshape(x.shape)[:-1, :-1].reshape(-1, 1)
    rings = first + np.array([0, 1, COLUMNS + 2, COLUMNS + 1])
    return {
        "vertices": [(n, *corner) for n, corner in enumerate(corners)],
        "cell2d": [(n, *corners[ring].mean(axis=0), 4, *ring) for n, ring in enumerate(rings)],
    }


def _lists(model, has, cell):
    def add(kind, periods, series=None, extra=None, **options):
        """The first entry names the series. `extra` are auxiliary variables."""
        extra = dict(extra or {}) | ({"share": 0.98} if has("multiplier") else {})
        name, column, values = series if has("series") and series else (None, 0, None)
        is_named = not has("binary")
        listed = {}
        for period, rows in periods.items():
            rows = [[*row[:-1], *extra.values(), *row[-1:] * is_named] for row in rows]
            if name and rows and is_named:
                rows[0][column] = name
            rows = [tuple(row) for row in rows]
            stored = {"filename": f"{kind.__name__}{period}.bin", "binary": True, "data": rows}
            listed[period] = stored if has("binary") and rows else rows
        package = kind(
            model,
            stress_period_data=listed,
            boundnames=is_named or None,
            auxiliary=list(extra) or None,
            auxmultname="share" if has("multiplier") else None,
            **options,
        )
        if name and is_named:
            method = {"level": "linearend", "rate": "stepwise"}.get(name, "linear")
            package.ts.initialize(
                filename=f"{name}.ts",
                timeseries=list(zip([0.0, 12.0, 45.0, 100.0], values, strict=True)),
                time_series_namerecord=name,
                interpolation_methodrecord=method,
            )

    rows = range(ROWS)
    west = [(cell(2, row, 0), 27.0, "west") for row in rows]
    west += [(cell(0, 5, 1), 26.9, "pond"), (cell(1, 5, 1), 26.7, "pond")] * has("held")
    add(mf.ModflowGwfchd, {0: west, 3: west[:5]}, ("level", 1, [27.0, 27.2, 26.8, 27.1]))
    wells = [(cell(2, 3, 3), -150.0, "deep"), (cell(0, 5, 6), -60.0, "shallow")]
    wells += [(cell(2, 6, 0), -40.0, "held")] * has("held")
    options = {"auto_flow_reduce": 0.7} if has("reduce") else {}
    pumping = {0: wells[:1], 1: [*wells, wells[0]], 2: [], 3: wells}
    add(mf.ModflowGwfwel, pumping, ("rate", 1, [-150, -300, -50, -50]), pname="pumps", **options)
    east = [(cell(2, row, 8), 24.0, 40.0, "east") for row in rows]
    add(mf.ModflowGwfghb, {0: east}, ("tide", 1, [24.0, 24.5, 23.5, 24.0]))
    river = [
        (cell(0, 1, n), 26.5, 30.0, 25.0 + n / 5, "upper" if n < 4 else "lower")
        for n in range(1, 7)
    ]
    add(mf.ModflowGwfriv, {0: river}, ("bed", 2, [30.0, 60.0, 10.0, 30.0]))
    drains = [(cell(0, 6, n), 24.5, 25.0, "ditch") for n in range(5, 8)]
    depth = (
        {"extra": {"depth": -1.5 if has("negative") else 1.5}, "auxdepthname": "depth"}
        if has("seepage")
        else {}
    )
    add(mf.ModflowGwfdrn, {0: drains}, **depth)
    if not has("arrays") and not has("array-series"):
        shape = (0.3, 0.7, 0.6, 0.2) * has("segments") + (0.9,) * has("surface-rate")
        marsh = [(cell(0, 4, n), 27.0, 2e-3, 3.0, *shape, "marsh") for n in range(1, 8)]
        options = {"nseg": 3 if has("segments") else 1}
        add(
            mf.ModflowGwfevt, {0: marsh}, surf_rate_specified=has("surface-rate") or None, **options
        )
        places = [(row, n) for row in range(1, 7) for n in range(COLUMNS)]
        rain = {p: [(cell(0, *at), r, "rain") for at in places] for p, r in ((0, 3e-4), (2, 1e-3))}
        add(
            mf.ModflowGwfrch,
            rain,
            ("rain", 1, [3e-4, 0, 9e-4, 1e-4]),
            fixed_cell=has("fixed") or None,
        )
    if has("hfb"):
        walls = [
            (cell(n, r, 3), cell(n, r, 4), v) for n, v in ((0, 1e-2), (2, -0.3)) for r in (2, 3, 4)
        ]
        mf.ModflowGwfhfb(model, stress_period_data={0: walls, 2: walls[:4]})


def _recharge(model, has, cell, random):
    if not has("arrays") and not has("array-series"):
        return
    plan = (ROWS * COLUMNS,) if has("vertices") else (ROWS, COLUMNS)
    rain = {period: random.uniform(1e-4, 6e-4, plan) for period in (0, 2)}
    options = {"fixed_cell": has("fixed") or None}
    if has("irch"):
        options["irch"] = {0: random.integers(0, 2, plan)}
    if has("multiplier"):
        options |= {"auxiliary": "share", "auxmultname": "share"}
        options["aux"] = {period: [random.uniform(0.5, 1.5, plan)] for period in rain}
    given = dict.fromkeys(rain, "TIMEARRAYSERIES rain") if has("array-series") else rain
    package = mf.ModflowGwfrcha(model, recharge=given, **options)
    if has("array-series"):
        package.tas.initialize(
            filename="rain.tas",
            tas_array={0.0: rain[0], 40.0: rain[2], 100.0: 1e-4},
            time_series_namerecord="rain",
            interpolation_methodrecord="linear",
        )
    mf.ModflowGwfevta(model, surface=27.0, rate={0: 3e-4, 3: 6e-4}, depth=3.0)


def _stream(model, has, cell):
    """Six reaches in a row, a tributary that runs dry, and a diversion that lies in no cell."""
    links = [(-1,), (0, -2), (1, 6, -3), (2, -4, -7), (3, -5), (4,), (-2,), (3,)]
    cells = [*(cell(0, 3, n) for n in range(1, 7)), cell(0, 2, 3), "none"]
    tops = [27.0, 26.6, 26.2, 25.8, 25.4, 25.0, 28.5, 25.5]
    reaches = [
        (n, at, 100.0, 3.0, 2e-3, top, 0.5, 0.2, 0.03, len(links[n]), float(n < 7), int(n == 3))
        for n, (at, top) in enumerate(zip(cells, tops, strict=True))
    ]
    rule = next(filter(has, ("fraction", "excess", "threshold")), "upto")
    inflow = "flood" if has("series") else 900.0
    first = [
        (0, "inflow", inflow),
        (6, "inflow", 20.0),
        (3, "diversion", 0, 0.3 if rule == "fraction" else 200.0),
    ]
    later = [(1, "rainfall", 0.01), (2, "evaporation", 0.005), (4, "runoff", 30.0)]
    package = mf.ModflowGwfsfr(
        model,
        nreaches=8,
        packagedata=reaches,
        connectiondata=[(n, *each) for n, each in enumerate(links)],
        diversions=[(3, 0, 7, rule)],
        perioddata={0: first, 2: later, 3: [(6, "status", "inactive"), (4, "manning", 0.05)]},
        time_conversion=86400.0,
        length_conversion=3.28 if has("feet") else None,
        maximum_depth_change=1e-10,
    )
    if has("series"):
        package.ts.initialize(
            filename="flood.ts",
            timeseries=[(0.0, 900.0), (25.0, 3000.0), (100.0, 100.0)],
            time_series_namerecord="flood",
            interpolation_methodrecord="linear",
        )


def bound_model(features="newton holes hfb stream k22"):
    """With heads and flows of each kind read, and the state of each reading."""
    with tempfile.TemporaryDirectory() as folder:
        uncertain = uncertain_in(features) | {"rch_0": {"factor": 1.3, "each": "period"}}
        problem = fp.Modflow(build(Path(folder), features), uncertain)
    points = problem.at([1, 3, 2], [5, 2, 7], [3, 6, 8]) + np.array([9.0, -14.0, 0.0])
    flows = [fp.Flow(of, 10.0, 1.0, time=9.0) for of in ("west", "upper", "sto_sy", "evt_0")]
    flows += [
        fp.Flow("sfr_0", 10.0, 1.0, time=1.0, **at) for at in ({"gauge": 4}, {"reaches": (2, 5)})
    ]
    data = fp.Observations(u=fp.Samples(points, [26.0] * 3, times=[1.0, 4.0, 12.0]), flows=flows)
    bound = bind(problem, data)
    return bound.model, bound.readings.states
