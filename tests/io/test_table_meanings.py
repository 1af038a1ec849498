"""Units, scales, special values and dated rows give the right numbers, or a clear message."""

import subprocess
import sys

import numpy as np
import pytest
from helpers import KNOWN, LEFT_TO_RIGHT, box, cli, launch, read_summary
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_pickle as fp
from fem_pickle.grid.frame import Frame
from fem_pickle.io.case import schema
from fem_pickle.io.case.tables import CaseTables
from fem_pickle.io.tables.dates import is_date
from fem_pickle.io.tables.units import unit_in
from fem_pickle.models.binding.observations import bind

METRES = fp.Units(length="metres", time="days")
FOOT, GALLON = 0.3048, 0.003785411784
quickly = settings(max_examples=40, derandomize=True, deadline=None, database=None)


class Reader(CaseTables):
    def __init__(self, folder, units=None, dim=2):
        super().__init__(folder / "case.toml", Frame.plain(dim), units)

    def put(self, text):
        (self.case.parent / "t.csv").write_text(text, "utf-8")
        return "t.csv"

    def heads(self, text, **keys):
        return self.samples(schema.HeadTable(file=self.put(text), **keys))

    def k(self, text, **keys):
        return self.samples(schema.ConductivityTable(file=self.put(text), **keys))

    def source(self, text, kind="well"):
        return self.sources([schema.SourceKeys(kind=kind, file=self.put(text))])[0]

    def edge(self, text):
        return self.boundaries(schema.BoundaryKeys(file=self.put(text)), "boundary.0")

    def field(self, text):
        return self.fields(schema.TableKeys(file=self.put(text)), ["u"])[0].numbers


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


@pytest.mark.parametrize(
    ("header", "unit"),
    {
        "headFt": "ft",
        "Head in feet": "ft",
        "level (ft NAVD88)": "ft",
        "WL_mAHD": "m",
        "head (m a.s.l.)": "m",
        "X (US survey feet)": "ftUS",
        "CM_Level (ft H2O)": "ft",
        "gpm": "gal/min",
        "T_m2d": "m²/d",
        "log10(K [m·s⁻¹])": "m/s",
        "K m d-1": "m/d",
        "T (gpd/ft)": "gal/d/ft",
        "Q (cubic feet per second)": "ft³/s",
        "Q l/s": "L/s",
        "rate (in/yr)": "in/yr",
        "conductance (1/d)": "1/d",
        "std_pct": "%",
        **dict.fromkeys(["ln(T)", "std_h", "x_min", "head in May", "Head L1", "y"], "None"),
    }.items(),
)
def test_unit_of_a_header(header, unit):
    assert str(unit_in(header)) == unit


LENGTHS = st.sampled_from(
    [("m", 1), ("Metres", 1), ("cm", 0.01), ("km", 1e3), ("ft", FOOT), ("FEET", FOOT)]
)
TIMES = st.sampled_from([("d", 1), ("day", 1), ("s", 1 / 86400), ("hr", 1 / 24), ("yr", 365.25)])
STYLES = st.sampled_from(["{} ({})", "{} [{}]", "{}_{}", "{} {}", "{} in {}", None])
DELIMITERS = st.sampled_from(",;\t|")
NUMBERS = st.lists(st.floats(1.5, 90), min_size=1, max_size=4).map(np.array)


def spell(columns, style, delimiter):
    """With no style, the units are in a row of their own."""
    names, units, numbers = zip(*columns, strict=True)
    rows = [names, units] if style is None else [map(style.format, names, units)]
    mark = "," if delimiter == ";" else "."
    rows += [[f"{x:.15e}".replace(".", mark) for x in row] for row in zip(*numbers, strict=True)]
    return "\n".join(map(delimiter.join, rows))


def place(count, length=("m", 1)):
    return [(axis, length[0], np.arange(count) / length[1]) for axis in "xy"]


@quickly
@given(NUMBERS, LENGTHS, LENGTHS, LENGTHS, STYLES, DELIMITERS)
def test_heads_in_any_units_and_spelling(folder, heads, across, up, error, style, delimiter):
    columns = [("head", up[0], heads / up[1]), ("std", error[0], heads / 100 / error[1])]
    reader = Reader(folder, METRES)
    read = reader.heads(spell(place(len(heads), across) + columns, style, delimiter))
    np.testing.assert_allclose(read.points[:, 1], np.arange(len(heads)))
    np.testing.assert_allclose([read.values, read.std], [heads, heads / 100])
    assert reader.notes == []


@quickly
@given(
    NUMBERS,
    LENGTHS,
    TIMES,
    st.sampled_from(["{}2/{}", "{}²/{}", "{}^2 {}-1", "{}2_per_{}", "sq {}/{}"]),
    st.sampled_from([("T", "linear", np.array), ("lnT", "ln", np.log), ("lgT", "log10", np.log10)]),
    STYLES,
    DELIMITERS,
)
def test_k_in_any_units_scale_and_spelling(folder, k, length, time, form, scale, style, delimiter):
    given = scale[2](k / length[1] ** 2 * time[1])
    columns = [(scale[0], form.format(length[0], time[0]), given), ("std", "%", 0 * k + 20)]
    reader = Reader(folder, METRES)
    read = reader.k(spell(place(len(k)) + columns, style, delimiter), scale=scale[1])
    np.testing.assert_allclose([read.values, read.std], [np.log(k), 0 * k + 0.2])
    assert reader.notes == []


@quickly
@given(
    NUMBERS,
    st.sampled_from([("m3/d", 1), ("L/s", 86.4), ("gpm", 1440 * GALLON), ("cfs", 86400 * FOOT**3)]),
    STYLES,
    DELIMITERS,
)
def test_rates_in_any_units_and_spelling(folder, rates, unit, style, delimiter):
    text = spell([*place(len(rates)), ("rate", unit[0], -rates / unit[1])], style, delimiter)
    np.testing.assert_allclose(Reader(folder, METRES).source(text).rate, -rates)


def test_other_columns_are_converted(folder):
    reader = Reader(folder, METRES)
    assert reader.source("x,y,rate mm/d\n1,1,2", "recharge").rate == pytest.approx([0.002])
    river = reader.source("x,y,stage (ft),conductance (m2/h)\n1,1,10,2", "leakage")
    assert [*river.level, *river.conductance] == pytest.approx([3.048, 48])
    (robin,) = reader.edge("x,y,kind,value (cm),conductance (m/h)\n0,1,robin,50,1")
    assert [*robin.level, *robin.conductance] == pytest.approx([0.5, 24])
    assert reader.field("x,y,log_k (m2/h)\n1,1,0")["log_k"] == pytest.approx([np.log(24)])
    mixed = reader.heads("x,y,value,Units\n1,1,10,ft\n2,1,10,m")
    assert mixed.values == pytest.approx([3.048, 10])
    solid = Reader(folder, METRES, 3).k("x,y,z,K (cm/s),sd\n1,1,1,0.5,0.1", scale="linear")
    assert [*solid.values, *solid.std] == pytest.approx([np.log(432), 0.2])
    assert reader.notes == []


def test_headers_are_compared_with_no_units_table(folder):
    reader = Reader(folder)
    reader.source("x,y,rate (L/s)\n1,1,2")
    reader.converter.check_agreement(reader.case, True)
    assert "L/s, and is taken as it stands" in reader.notes[0]
    reader.k("x,y,lnT (m2/d)\n1,1,2")
    with pytest.raises(fp.InputError, match=r"m²/d.*L/s.*units"):
        reader.converter.check_agreement(reader.case, True)


def test_a_date_in_a_header_is_no_multiple_of_its_unit(folder):
    for header in ("2021-10-05 (cm)", "Head 10 (cm)", "h (cm) 10-05-2021"):
        read = Reader(folder, METRES).heads(f"x,y,{header}\n1,1,5", columns={"value": header})
        assert read.values == pytest.approx([0.05])


def test_a_std_takes_the_unit_of_its_value_with_no_units_table(folder):
    assert Reader(folder).heads("x,y,head (m),std (mm)\n1,1,5,20").std == pytest.approx([0.02])


@pytest.mark.parametrize(
    ("kind", "text", "message"),
    [
        ("heads", "x,y,head (kPa)\n1,1,5", "in kPa, but"),
        ("heads", "x,y,head,std (%)\n1,1,5,1", "percent"),
        ("heads", "x,y,water level (ft bmp)\n1,1,5", "is a depth"),
        ("heads", "x,y,level\nm,m,m bls\n1,1,5", "holds depths"),
        ("heads", "x,y,head (1e-3 m)\n1,1,5", "not understood"),
        ("k", "x,y,T_ft2_day\n1,1,5", 'scale = "linear"'),
        ("k", "x,y,lnT,std (m2/d)\n1,1,5,1", "scale of the values"),
        ("source", "x,y,rate (1000 m3/d)\n1,1,5", "not understood"),
        ("source", "x,y,rate (bbl/d)\n1,1,5", "not understood"),
        ("source", "x,y,rate\n1,1,5\n2,1,-99999", "row 3.*-99999 looks like a code"),
        ("source", "x,y,rate\n1,1,NaN", "row 2.*not a finite"),
        ("edge", "x,y,kind,value\n0,1,dirichlet,5\n0,2,dirichlet,9999", "row 3.*no data"),
        ("edge", "x,y,kind,value (ft)\n0,1,dirichlet,5\n0,2,flux,1", "table of its own"),
        ("field", "x,y,log_k\n1,1,1\n2,1,-999", "row 3.*no data"),
    ],
)
def test_refusals(folder, kind, text, message):
    with pytest.raises(fp.InputError, match=f"t.csv.*{message}"):
        getattr(Reader(folder, METRES), kind)(text)


def test_the_remedy_for_a_true_value_that_looks_like_a_code_works(folder):
    with pytest.raises(fp.InputError) as error:
        Reader(folder).source("x,y,rate\n1,1,-999")
    offered = str(error.value).split()[-1].rstrip(".")
    assert Reader(folder).source(f"x,y,rate\n1,1,{offered}").rate == pytest.approx([-999])


def test_a_logarithm_with_no_base_is_questioned(folder):
    for header, keys, count in (("Log T", {}, 1), ("logK", {"scale": "ln"}, 0), ("log_k", {}, 0)):
        reader = Reader(folder)
        reader.k(f"x,y,{header}\n1,1,2", **keys)
        assert sum("base 10" in note for note in reader.notes) == len(reader.notes) == count


def test_statuses_and_special_errors(folder):
    reader = Reader(folder)
    rows = ["5,0", "DRY,", "nan,", "***,", "6,1e300", "7,1e-300", "8,-9999", "9,NaN", "4,0.5"]
    text = "x,y,head,std\n" + "\n".join(f"{x},0,{row}" for x, row in enumerate(rows))
    read = reader.heads(text, std=0.1)
    np.testing.assert_equal(
        [read.values, read.std], [[5, 7, 8, 9, 4], [0.1, np.nan, 0.1, 0.1, 0.5]]
    )
    left_out, unset, off = reader.notes
    assert "3 rows have no reading" in left_out and "1 × 'DRY'" in left_out
    assert "std of -9999 or 0 in 2" in unset and "row 6" in off


def test_agency_export(folder):
    reader = Reader(folder)
    text = "# site\n" * 300 + "site\tx\ty\thead\n15s\t9n\t9n\t9n\n% moved\nA\t1\t2\t3\n"
    assert (reader.heads(text).values, reader.notes) == ([3], [])


@pytest.mark.parametrize("cell", ["2021-03-04T10:00Z", "4.3.2021", "3/4/21", "Mar 2021", "2021-03"])
def test_dates(cell):
    assert is_date(cell) and not any(map(is_date, ["MW-01", "12.5", "2021", "Marsh 1"]))


def test_a_series_keeps_its_swing_and_its_warning_is_short(folder):
    swing, reader = np.sin(np.arange(100) * np.pi / 10), Reader(folder)
    rows = [f"{'W' * 99}{x}-{n},{x},0,{x + s:.6f}" for n, s in enumerate(swing) for x in range(30)]
    read = reader.heads("well,x,y,head\n" + "\n".join(rows), std=0.01)
    np.testing.assert_allclose(read.values, np.arange(30), atol=1e-6)
    np.testing.assert_allclose(read.std, swing.std(ddof=1), rtol=1e-5)
    (note,) = reader.notes
    assert "swing" in note and len(note) < 500
    two = reader.heads("x,y,seen,head\n1,1,1 May 2020,4\n1,1,1 Nov 2020,6", std=0.01)
    assert [*two.values, *two.std] == pytest.approx([5, 2**0.5])


def test_dated_rows_of_conditions_are_averaged_and_others_summed(folder):
    reader = Reader(folder)
    text = "well,x,y,year,month,rate\nA,1,1,2020,1,-2\nB,1,1,2020,1,-7\nA,1,1,2020,2,-4"
    assert reader.source(text).rate.tolist() == [-3, -7]
    assert reader.source("id,x,y,day,rate\n1,1,1,1,-2\n2,1,1,2,-4").rate.tolist() == [-3]
    (level,) = reader.edge("x,y,kind,date,value\n0,1,dirichlet,a,2\n0,1,dirichlet,b,4")
    assert level.value.tolist() == [3]
    assert reader.source("well,x,y,rate\nA,1,1,-2\nA,1,1,-4").rate.tolist() == [-2, -4]
    assert "mean of its rows: A." in reader.notes[0] and "summed: A." in reader.notes[-1]


def test_extreme_errors_and_series_from_python():
    problem = fp.Diffusion(box(4, 4), LEFT_TO_RIGHT)
    points = [[0.2, 0.2], [0.4, 0.6], [0.4, 0.6], *[[0.7, 0.3]] * 4]
    u = fp.Samples(points, [9, 0.5, 0.6, 0.2, 0.4, 0.2, 0.4], [1e300, 0.1, 1e-300, *[0.01] * 4])
    flows = [fp.Flow("left", 5, 1e300), fp.Flow("right", -1, 1e-300), fp.Flow("right", -2, 1)]
    data = fp.Observations(u=u, flows=flows)
    readings = bind(problem, data).readings
    assert readings.values == pytest.approx([0.6, 0.3, -1])
    assert readings.std == pytest.approx([0, 0.2 / 3**0.5, 0])
    assert np.isfinite(problem.values(fp.invert(problem, data, fp.CkleMap(), KNOWN).log_k)).all()


CASE = """\
method = "ckle-map"
mesh = { box = [[0, 0], [100, 100]], cells = [4, 4] }
boundary = [{ where = "left", dirichlet = 11.0 }, { where = "right", dirichlet = 10.0 }]
observations = { u = { file = "heads.csv", std = 0.01 } }
prior = { kernel = "matern52", length = 30.0, std = 0.5, mean = 0.0 }
source = [{ kind = "recharge", rate = 1e-9 }]
"""
UNITS = 'units = { length = "m", time = "d" }\n'


@pytest.fixture
def logged_in_feet(tmp_path):
    rows = [f"{x},40,{(11 - x / 100) / FOOT}" for x in (20, 70)] * 15_000
    (tmp_path / "heads.csv").write_text("x (m),y (m),head (ft)\n" + "\n".join(rows))
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


def test_two_ranks_refuse_mixed_units_and_the_remedy_works(logged_in_feet, tmp_path):
    words = ["-m", "fem_pickle", "run", logged_in_feet, "--out", tmp_path / "out", "--no-report"]
    refusal = launch(*words, ranks=2, status=2).stderr
    assert all(word in refusal for word in ("feet", "metres", "[units]"))
    logged_in_feet.write_text(CASE + UNITS)
    launch(*words, ranks=2)
    summary = read_summary(tmp_path / "out")
    assert summary["units"] == {"length": "m", "time": "d", "u": "m", "k": "m²/d", "flow": "m³/d"}
    assert summary["observations"]["u"] == 2 and summary["misfit"]["u"]["rms"] < 1e-3


def test_the_report_is_labelled(logged_in_feet, tmp_path):
    logged_in_feet.write_text(CASE + UNITS)
    assert cli("run", logged_in_feet, "--out", tmp_path / "out").exit_code == 0
    page = (tmp_path / "out/report.html").read_text()
    assert all(label in page for label in ("k in m²/d", " m RMS", "u (m)"))


def test_units_are_checked_without_loading_pint():
    with pytest.raises(ValueError, match="not a unit of length"):
        fp.Units(length="d", time="d")
    code = (
        "import sys; from fem_pickle.base.units import Units;"
        "unit = Units(length='m', time='d').unit(2, -1); unit.factor_to(unit);"
        "assert 'pint' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
