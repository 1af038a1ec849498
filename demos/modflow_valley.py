"""Calibrate a MODFLOW 6 model of a valley, which FloPy builds, from made-up readings."""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import flopy.mf6 as mf
import numpy as np
import synthetic
from scipy.ndimage import gaussian_filter

import fem_pickle as fp

LENGTH, WIDTH = 6000.0, 4000.0
# A steady state, then three half-years of pumping. The last is the forecast.
PERIODS = [(1.0, 1, 1.0), *[(180.0, 3, 1.5)] * 3]
TRUE_RECHARGE = 1.3
CASE = """\
[modflow]
simulation = "model/mfsim.nam"
uncertain = { rch_0 = { factor = 1.5 }, sy = { factor = 2 } }

[observations]
u = { file = "heads.csv", std = 0.02 }

[[flow]]
of = "river"
file = "base-flow.csv"

[[prediction]]
name = "base flow"
flow = "river"
time = 541

[[prediction]]
name = "head at the farm"
u = [3900, 2900, 1]
time = 541
"""


def build(folder: Path, rows: int, recharge: float = 1.0) -> Path:
    """A water table over a confined aquifer, drained by a river and by the valley's mouth."""
    columns, size = 3 * rows // 2, WIDTH / rows
    simulation = mf.MFSimulation(sim_ws=str(folder), verbosity_level=0)
    mf.ModflowTdis(simulation, nper=len(PERIODS), perioddata=PERIODS, time_units="days")
    mf.ModflowIms(simulation, complexity="moderate", outer_dvclose=1e-5, inner_dvclose=1e-6)
    model = mf.ModflowGwf(simulation, modelname="valley", newtonoptions="NEWTON")
    grid = {"nlay": 2, "nrow": rows, "ncol": columns, "delr": size, "delc": size}
    mf.ModflowGwfdis(model, top=60.0, botm=[20.0, -10.0], length_units="meters", **grid)
    mf.ModflowGwfic(model, strt=45.0)
    mf.ModflowGwfnpf(model, icelltype=[1, 0], k=[8.0, 15.0], k33=[0.5, 0.02])
    mf.ModflowGwfsto(
        model, iconvert=[1, 0], ss=1e-5, sy=0.1, steady_state={0: True}, transient={1: True}
    )
    mf.ModflowGwfrcha(model, recharge=3e-4 * recharge)
    along = (np.arange(columns) + 0.5) / columns
    bends = (rows * (0.55 + 0.15 * np.sin(7 * along))).astype(int)
    river = [((0, bends[n], n), 44 - 5 * x, 2 * size, 41 - 5 * x) for n, x in enumerate(along)]
    mf.ModflowGwfriv(model, stress_period_data=river, pname="river")
    mouth = [((1, row, columns - 1), 38.0, size) for row in range(rows)]
    mf.ModflowGwfghb(model, stress_period_data=mouth, pname="mouth")
    wells = [(1, rows // 4, 3 * columns // 5), (1, 4 * rows // 5, columns // 3)]
    rates = {n: [(well, rate) for well in wells] for n, rate in enumerate((-600, -1200, -2000), 1)}
    mf.ModflowGwfwel(model, stress_period_data=rates, pname="supply")
    mf.ModflowGwfoc(model, head_filerecord="valley.hds", saverecord=[("HEAD", "LAST")])
    simulation.write_simulation(silent=True)
    return folder / "mfsim.nam"


def write_site(folder: Path, rows: int) -> tuple[np.ndarray, dict[str, float]]:
    """The model, the readings and the case. Gives the true log_k and the true numbers."""
    build(folder / "model", rows)
    real = fp.Modflow(build(folder / "truth", rows, TRUE_RECHARGE), comm=MPI.COMM_SELF)
    random, shape = np.random.default_rng(1), real.layout.shape
    waves = gaussian_filter(random.standard_normal(shape), (0, rows / 7, rows / 7))
    log_k = real.log_k + 0.7 * (waves / waves.std()).ravel()
    truth, cells = real.solve(log_k), random.choice(len(log_k), 40, replace=False)
    lines = ["name,layer,row,column,time,value"]
    for n, cell in enumerate(cells, 1):
        place = ",".join(str(index + 1) for index in np.unravel_index(cell, shape))
        heads = truth.heads[:3, cell] + random.normal(0, 0.02, 3)
        lines += [f"MW-{n},{place},{t:g},{h:.2f}" for t, h in zip(truth.times, heads, strict=False)]
    (folder / "heads.csv").write_text("\n".join(lines) + "\n")
    flows = truth.budget["riv_0"]
    gauged = np.c_[truth.times, flows * random.normal(1, 0.05, 4), -0.05 * flows][:3]
    np.savetxt(folder / "base-flow.csv", gauged, "%.0f", ",", header="time,value,std", comments="")
    (folder / "case.toml").write_text(CASE)
    farm = np.linalg.norm(real.centroids - [3900, 2900, 40], axis=1).argmin()
    return log_k, {
        "modflow.uncertain.rch_0": TRUE_RECHARGE,
        "base flow": flows[-1],
        "head at the farm": truth.heads[-1, farm],
    }


def main() -> None:
    options, world = synthetic.parser(__doc__).parse_args(), synthetic.WORLD
    folder = options.out / "modflow-valley"
    site = write_site(folder, 12 if options.quick else 20) if world.rank == 0 else None
    log_k, truths = world.bcast(site)
    estimate = replace(fp.load_case(folder / "case.toml"), reference=log_k).run()
    estimate.save(folder / "out", report=not options.quick)
    if world.rank == 0:
        synthetic.write_scores(options.out / "modflow-valley.md", estimate, truths)


if __name__ == "__main__":
    main()
