"""Write the example case of `fem-pickle init`, a valley with synthetic observations.

The observations come from a field and a mesh that are finer than the case's own.
"""

from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.base.errors import InputError
from fem_pickle.fields.spacing import farthest_points
from fem_pickle.io.case import example_valley as valley
from fem_pickle.io.case.example_truth import Truth, draw_truth
from fem_pickle.io.results import files as results

_FILES = (
    "case.toml",
    "valley.msh",
    "pumping.csv",
    "river.csv",
    "transmissivity.csv",
    "heads.csv",
    "truth.csv",
    "true-values.csv",
)
_WELLS, _TESTED = 45, 15
_MISTYPED, _TYPING_ERROR = 19, 3.0  # one wrong digit in the twentieth head
_NO_FLOW = "value = 0.0    "


def begin_example(directory: Path, names: Sequence[str], template: str) -> str:
    """Write `template` as case.toml and return its text. Refuse if any of `names` exists."""
    for name in names:
        if (directory / name).exists():
            raise InputError(f"{directory / name} exists already. Choose another folder.")
    text = (files(__package__) / template).read_text("utf-8")
    try:
        directory.mkdir(parents=True, exist_ok=True)
        (directory / "case.toml").write_text(text, "utf-8")
    except OSError as error:
        raise InputError(f"{directory} cannot be written ({error}). Choose another.") from None
    return text


def write_example(directory: Path) -> None:
    """Write the example's case, mesh and tables, on one rank. Refuse to overwrite."""
    case, text = directory / "case.toml", begin_example(directory, _FILES, "example.toml")
    points, triangles = valley.triangulate()
    valley.write_mesh(directory / "valley.msh", points, triangles)
    valley.write_sources(directory)

    random = np.random.default_rng(1)
    wells = _place_wells(points + valley.ORIGIN, triangles, random)
    truth = draw_truth(case, points, triangles, wells, random)
    centroids = points[triangles].mean(axis=1) + valley.ORIGIN
    results.write_cells(directory / "truth.csv", centroids, {"log_k": truth.log_k, "u": truth.u})
    rows = [[name, float(f"{value:.5g}")] for name, value in truth.values.items()]
    results.write_rows(directory / "true-values.csv", ["name", "value"], rows)
    _write_readings(directory, wells, truth, random)
    measured = truth.river_flow * (1 + 0.05 * random.standard_normal())
    case.write_text(text.replace(_NO_FLOW, f"value = {measured:.4f}".ljust(len(_NO_FLOW))), "utf-8")


def _place_wells(points: Floats, triangles: Ints, random: np.random.Generator) -> Floats:
    """Return the locations of the observation wells: off the centroids, and evenly spread."""
    corners = points[triangles[random.choice(len(triangles), 150, replace=False)]]
    sites = np.einsum("sc,scx->sx", random.dirichlet([2, 2, 2], len(corners)), corners)
    return np.round(sites[farthest_points(sites, _WELLS)])


def _write_readings(
    directory: Path, wells: Floats, truth: Truth, random: np.random.Generator
) -> None:
    """Write the tables of heads and transmissivities, with noise and one mistyped head."""
    heads = truth.heads + 0.02 * random.standard_normal(len(wells))
    heads[_MISTYPED] += _TYPING_ERROR
    rows = [[f"MW-{i + 1:02}", *wells[i], round(heads[i], 2)] for i in range(len(wells))]
    results.write_rows(directory / "heads.csv", ["Name", "Easting", "Northing", "Head (m)"], rows)
    tested = np.exp(truth.sampled_log_k + 0.1 * random.standard_normal(len(wells)))
    rows = [
        [*rows[i][:3], float(f"{tested[i]:.2e}"), float(f"{tested[i] / 10:.1e}")]
        for i in range(_TESTED)
    ]
    header = ["Name", "Easting", "Northing", "Transmissivity (m2/s)", "std"]
    results.write_rows(directory / "transmissivity.csv", header, rows)
