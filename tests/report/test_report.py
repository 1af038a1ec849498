"""The report page and the figures."""

import base64
import io
import os
import re
import shutil
import subprocess
from dataclasses import replace

from mpi4py import MPI

import matplotlib
import meshio
import numpy as np
import pytest
from helpers import DATA, KNOWN, LEFT_TO_RIGHT, box, site, skew
from matplotlib.image import imread
from pages import Page, page_of

import fem_pickle as fp
from fem_pickle.grid.geometry import Grid
from fem_pickle.grid.locate import locate_cells
from fem_pickle.grid.meshing import box_arrays, mesh_from_arrays
from fem_pickle.io.results.comparison import rows_of
from fem_pickle.io.results.forward import solve_forward
from fem_pickle.report import panels, tables
from fem_pickle.report.comparison import comparison_plots, draw_comparison
from fem_pickle.report.labels import axis_limits, round_ticks, safe_label
from fem_pickle.report.maps import ColourScale, FieldPlot, MeshViews
from fem_pickle.report.marks import reading_marks, source_marks
from fem_pickle.report.raster import Cut, rasterise
from fem_pickle.report.suggestions import draw_suggestions

# Matplotlib warns of missing glyphs and of limits that coincide.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ODD_NAME = r"<script>$\bad{$ 井戸"
ODD_EXPERIMENT = '"><b>$^$ & co'


def mesh_of(points, cells):
    used, renumbered = np.unique(cells, return_inverse=True)
    return mesh_from_arrays(MPI.COMM_WORLD, points[used], renumbered.reshape(cells.shape))


def gmsh_mesh(name, cell_type, dim):
    read = meshio.read(DATA / name, "gmsh")
    return mesh_of(read.points[:, :dim], read.cells_dict[cell_type])


def with_hole(*counts):
    """The unit box without the cells within 0.25 of its middle in x and y."""
    points, cells = box_arrays([0] * len(counts), [1] * len(counts), counts)
    middles = points[cells].mean(axis=1)[:, :2]
    return mesh_of(points, cells[np.abs(middles - 0.5).max(axis=1) > 0.25])


def pixel_centres(raster):
    rows, columns = raster.cells.shape
    shares = np.stack(np.meshgrid(np.arange(columns), np.arange(rows)), -1) + 0.5
    points = np.full((rows, columns, raster.grid.dim), raster.cut.level if raster.cut else 0.0)
    extent = (raster.upper - raster.lower)[raster.axes]
    points[..., raster.axes] = raster.lower[raster.axes] + shares / [columns, rows] * extent
    return points.reshape(-1, raster.grid.dim)


def has_colour(pixels, colour):
    return np.abs(pixels[..., :3] - matplotlib.colors.to_rgb(colour)).max(axis=-1) < 0.01


@pytest.fixture(scope="module")
def estimate():
    """Refined PICKLE with a river, an experiment, a reference, and one wrong sample."""
    problem = fp.Diffusion(
        box(12, 12),
        LEFT_TO_RIGHT,
        [fp.Leakage([[0.7, 0.1], [0.7, 0.2]], 0.3, 1.0)],
        [fp.Experiment(ODD_EXPERIMENT, [fp.Well([[0.3, 0.6]], -0.5)])],
    )
    made = site(problem, samples=(25, 10), noise=0.01)
    heads = made.data.u
    values, names = heads.values.copy(), [ODD_NAME, *(f"W{i}" for i in range(9))]
    values[0] += 0.4
    made.data = replace(made.data, u=replace(heads, values=values, names=names))
    return made.invert(fp.Pickle(n_xi=30, n_eta=30, ensemble=200))


@pytest.fixture(scope="module")
def page(estimate, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    estimate.save(folder)
    return Page(folder)


@pytest.mark.parametrize(
    ("make", "cut"),
    [
        (lambda: box(7, 5, warp=skew), None),
        (lambda: box(7, 5, warp=lambda x: 900 * skew(x) + [512_000, 5_412_000]), None),
        (lambda: gmsh_mesh("square-0.msh", "triangle", 2), None),
        (lambda: gmsh_mesh("cube.msh", "tetra", 3), Cut(1, 0.37)),
        (lambda: box(5, 5, 5, warp=skew), Cut(0, 0.41)),
    ],
    ids=["quadrilaterals", "map coordinates", "triangles", "tetrahedra", "hexahedra"],
)
def test_each_pixel_shows_the_cell_that_holds_it(make, cut):
    grid = Grid(make())
    raster = rasterise(grid, 24, 14, cut)
    points = pixel_centres(raster)
    located = locate_cells(grid, points, [""] * len(points))
    # A centre on a face belongs to either cell.
    assert np.mean(raster.cells.ravel() == located) > 0.99


@pytest.mark.parametrize(("counts", "cut"), [((4, 4), None), ((4, 4, 2), Cut(2, 0.5))])
def test_holes_are_empty_and_outlined(counts, cut):
    raster = rasterise(Grid(with_hole(*counts)), 40, 40, cut)
    in_hole = np.abs(pixel_centres(raster)[:, :2] - 0.5).max(axis=1) < 0.25
    assert np.array_equal(raster.cells.ravel() < 0, in_hole)
    assert np.linalg.norm(np.diff(raster.outline, axis=1), axis=2).sum() == pytest.approx(4 + 2)


def test_pixels_on_faces_leave_no_cracks():
    assert (rasterise(Grid(box(30, 30)), 15, 15).cells >= 0).all()


def test_line_follows_graded_cells():
    grid = Grid(box(4, warp=np.square))
    shown = rasterise(grid, 16, 1).image(grid.volumes)[0]
    assert 16 * shown == pytest.approx([1] + [3] * 3 + [5] * 5 + [7] * 7)


def test_slice_shows_only_points_near_it():
    raster = rasterise(Grid(box(2, 2, 20)), 8, 8, Cut(2, 0.525))
    assert raster.near(np.array([[0.1, 0.1, 0.55], [0.1, 0.1, 0.9]])).tolist() == [True, False]


def test_map_has_y_upwards_and_x_to_the_right():
    problem = fp.Diffusion(box(2, 2), LEFT_TO_RIGHT)
    upper_left = ((problem.centroids[:, 0] < 0.5) & (problem.centroids[:, 1] > 0.5)).astype(float)
    with panels.house_style():
        [panel] = MeshViews(problem, np.zeros(2)).draw(FieldPlot("", upper_left, ColourScale(0, 1)))
    high, low = (
        np.argwhere(has_colour(panel.pixels / 255, matplotlib.colormaps["viridis"](end)))
        for end in (1.0, 0.0)
    )
    assert len(low) / len(high) == pytest.approx(3, rel=0.05)
    assert (high.mean(axis=0) < low.mean(axis=0) - 100).all()


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ((5_412_000, 5_412_200), ["5 412 000", "5 412 100", "5 412 200"]),
        ((-0.011, 0.011), ["−0.010", "−0.005", "0.000", "0.005", "0.010"]),
        ((0, 4.2e-15), ["0", "1e−15", "2e−15", "3e−15", "4e−15"]),
    ],
)
def test_ticks_are_written_out(limits, expected):
    labels = round_ticks(limits, 3.0, along=True)[1]
    assert [label.replace("\N{THIN SPACE}", " ") for label in labels] == expected


def test_constant_values_get_a_range():
    for value in (0.0, -13.0):
        low, high = axis_limits([value, value, np.nan])
        assert low < value < high


def test_names_are_made_drawable():
    assert safe_label("Brønn\n井 $1$") == "Brønn □ $1$"
    assert safe_label("a very long name of a pumping test, row 17").endswith("…test, row 17")


def test_sections_come_in_order_with_their_files(page):
    drawn = ["reference", "experiments", "wells", "spectra", "convergence"]
    sections = ["verdict", "misfits", "summary", "estimate", *drawn, "settings", "record"]
    assert [name for name in page.all("section", "id") if name != "warnings"] == sections
    files = {"estimate.png", *(f"report-{name}.png" for name in ["misfits", *drawn])}
    assert {path.name for path in page.folder.glob("*.png")} == files


def test_page_needs_nothing_else(page):
    assert not any("href" in attributes or tag == "script" for tag, attributes in page.tags)
    for source in page.all("img", "src"):
        kind, content = source.split(",")
        assert kind == "data:image/png;base64"
        assert imread(io.BytesIO(base64.b64decode(content))).std() > 0.02


def test_names_stay_text(page, estimate):
    assert ODD_NAME in estimate.summary["flagged"]
    assert page.text.count(ODD_NAME) == 3  # the verdict's reason and step, and the table
    assert ODD_EXPERIMENT in page.text
    assert any(ODD_EXPERIMENT in words for words in page.all("img", "alt"))
    assert not {"script", "b"} & {tag for tag, _ in page.tags}


def test_marks_belong_to_their_state(estimate):
    outcome = estimate._outcome
    for state, pumps in ((0, 0), (1, 1)):
        counts = {marks.label: len(marks.points) for marks in source_marks(outcome, state)}
        assert (counts["river (leakage)"], counts["pumping"], counts["injection"]) == (2, pumps, 0)
    samples, flagged = reading_marks(outcome, "u")
    assert len(samples.points) == 10
    assert flagged.names[0] == r"<script>$\bad{$ □□"
    assert flagged.points[0] == pytest.approx(samples.points[0])


def test_pickle_is_not_credited_with_the_refinement(estimate):
    summary, table = estimate.summary, tables.scores(estimate.summary)
    rows = {name: cells for name, *cells in table.rows}
    assert table.header[1:] == ["PICKLE alone", "Refined", "Kriging of log_k", "Kriging of u"]
    misfits = [each["misfit"]["u"]["rms"] for each in (summary["unrefined"], summary)]
    assert list(map(float, rows["RMS misfit of u"][:2])) == pytest.approx(misfits, rel=0.01)
    kriging = [summary["validation"]["u"][key] for key in ("kriging_rmse", "interpolation_rmse")]
    shown = list(map(float, rows["Cross-validated RMSE of u"][2:]))
    assert shown == pytest.approx(kriging, rel=0.01)


def test_failure_to_converge_comes_first(tmp_path):
    made = site(fp.Diffusion(box(30), LEFT_TO_RIGHT), samples=(0, 8))
    estimate = fp.invert(made.problem, made.data, fp.Map(max_steps=1), KNOWN)
    page = page_of(estimate._outcome, tmp_path)
    assert page.all("section", "id")[:2] == ["verdict", "warnings"]
    assert ("section", {"id": "verdict", "class": "no", "role": "alert"}) in page.tags
    assert page.text.strip().startswith("NOT CONVERGED")
    assert "no samples of log_k" in page.text


def test_kriging_of_equal_samples_without_u(tmp_path):
    problem = fp.Diffusion(box(20, 2, warp=lambda x: x * [1000, 10]), LEFT_TO_RIGHT)
    data = fp.Observations(fp.Samples([[100, 2], [700, 8]], [0.0, 0.0]))
    page = page_of(fp.invert(problem, data, fp.Kriging(), KNOWN)._outcome, tmp_path)
    assert "log_k (y stretched ×50)" in page.all("img", "alt")
    assert "convergence" not in page.all("section", "id")


def test_facies_probability_is_mapped(tmp_path):
    problem = fp.Diffusion(box(30), LEFT_TO_RIGHT)
    outcome = solve_forward(problem, np.zeros(30), None, [])
    outcome.summary["settings"]["prior"] = {"facies": [1.0, -1.0]}
    page = page_of(replace(outcome, probability=problem.centroids[:, 0]), tmp_path)
    assert "Probability of the first facies (log_k = 1)" in page.all("img", "alt")


def test_forward_solve_in_3d_has_slices_and_a_budget(tmp_path):
    problem = fp.Diffusion(box(3, 3, 3), LEFT_TO_RIGHT, [fp.Well([[0.5, 0.5, 0.5]], -0.25)])
    page = page_of(solve_forward(problem, np.zeros(27), None, []), tmp_path)
    assert page.all("img", "alt")[:3] == [f"log_k ({axis} = 0.5)" for axis in "zyx"]
    assert "well00.25" in page.text
    assert not {"verdict", "misfits", "wells"} & set(page.all("section", "id"))


def test_comparison_has_one_scale(estimate, tmp_path):
    outcome, rows = estimate._outcome, rows_of(estimate._outcome)
    rows[0] = replace(rows[0], log_k=rows[0].log_k + 10, converged=False)
    layers = comparison_plots(rows, outcome)
    assert [layer.title for layer in layers] == ["reference", "pickle", "pickle refined"]
    assert {layer.scale.high for layer in layers} == {rows[0].log_k.max()}
    assert layers[1].subtitle == f"NOT CONVERGED, RMSE of log_k {rows[0].errors['rmse']:.3g}"
    draw_comparison(rows, outcome, tmp_path / "compare.png")
    assert imread(tmp_path / "compare.png").shape[1] == 3 * round(panels.WIDTH * panels.DPI)


def test_suggestions_ignore_and_keep_the_users_settings(estimate, tmp_path):
    candidates = estimate.problem.centroids[::9]
    found = estimate.suggest(2, candidates=candidates, names=[ODD_NAME] * len(candidates))
    draw_suggestions(found, estimate._outcome, candidates, tmp_path / "plain.png")
    own = {"text.usetex": True, "figure.facecolor": "black", "image.origin": "lower"}
    with matplotlib.rc_context(own):
        draw_suggestions(found, estimate._outcome, candidates, tmp_path / "styled.png")
        assert {key: matplotlib.rcParams[key] for key in own} == own
    assert (tmp_path / "plain.png").read_bytes() == (tmp_path / "styled.png").read_bytes()
    assert has_colour(imread(tmp_path / "plain.png"), "#35e0ff").any()


@pytest.mark.skipif(shutil.which("chromium") is None, reason="needs Chromium")
def test_page_fits_a_phone_in_a_browser(page, tmp_path):
    # The page runs no scripts, so a frame of a phone's width measures it from outside.
    shutil.copy(page.folder / "report.html", tmp_path)
    (tmp_path / "phone.html").write_text("""
        <iframe src="report.html" width="360" height="700" onload="
            const page = this.contentDocument, root = page.documentElement;
            const shown = [...page.images].filter(each => each.naturalWidth && each.width > 300);
            document.title = `overflow ${root.scrollWidth - root.clientWidth}, ${shown.length}`;
        "></iframe>""")
    switches = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        *("--allow-file-access-from-files", f"--user-data-dir={tmp_path / 'profile'}"),
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
    ]
    command = ["chromium", *switches, "--dump-dom", (tmp_path / "phone.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True).stdout
    assert re.findall("<title>(.*)</title>", shown) == [
        f"overflow 0, {len(page.all('img', 'src'))}"
    ]
