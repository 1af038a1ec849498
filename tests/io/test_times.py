"""Times, dates and series in a case: each is read rightly, or refused by its row."""

import numpy as np
import pytest

import fem_pickle as fp

UNITS = '[units]\nlength = "m"\ntime = "d"\n'
CASE = """
[mesh]
box = [[0, 0], [100, 100]]
cells = [5, 5]
[[boundary]]
where = "left"
dirichlet = 0.0
[[source]]
kind = "well"
at = [50, 50]
rate = { series = "rates.csv" }
[observations]
u = "heads.csv"
"""
RATES = "time,value\n0,0\n0.1,-5\n"


def load(folder, header, times, keys=UNITS, rates=RATES):
    rows = "".join(f"30,30,{time},{-n}\n" for n, time in enumerate(times))
    (folder / "heads.csv").write_text(f"x,y,{header},head\n{rows}")
    (folder / "rates.csv").write_text(rates)
    (folder / "case.toml").write_text(CASE + keys)
    return fp.load_case(folder / "case.toml")


def test_a_unit_of_time_leaves_a_case_steady(tmp_path):
    (tmp_path / "heads.csv").write_text("x,y,head\n30,30,-1\n")
    (tmp_path / "case.toml").write_text(CASE.replace('{ series = "rates.csv" }', "-5.0") + UNITS)
    assert type(fp.load_case(tmp_path / "case.toml").problem) is fp.Diffusion


@pytest.mark.parametrize(
    ("header", "days"),
    [
        *((each, 1) for each in ("time", "t", "Time (d)", "days", "Elapsed time [days]")),
        *((each, 1 / 24) for each in ("time (h)", "Hours", "elapsed_hrs", "Time in hours")),
        *((each, 1 / 1440) for each in ("time (min)", "t_min", "minutes", "Elapsed (mins)")),
        *((each, 1 / 86400) for each in ("time_s", "t [s]", "Seconds", "TimeSec")),
    ],
)
def test_a_time_is_converted_from_its_headers_unit(tmp_path, header, days):
    assert load(tmp_path, header, [1, 2.5]).data.u.times == pytest.approx([days, 2.5 * days])


@pytest.mark.parametrize(
    "dates",
    [
        ("2024-02-28", "2024-03-01 12:00"),
        ("2024-02-28T00:00:00", "2024-03-01T12:00:00"),
        ("28.02.2024 00:00", "01.03.2024 12:00"),
        ("28/02/2024", "1/3/2024 12:00"),
        ("2/28/2024 12:00 AM", "3/1/2024 12:00 PM"),
        ("28-Feb-24", "1 March 2024 12:00"),
        ("2024-02-28T01:00:00+01:00", "2024-03-01T12:00:00Z"),
    ],
)
def test_dates_count_from_the_origin(tmp_path, dates):
    case = load(tmp_path, "date", dates, UNITS + "[time]\norigin = 2024-02-27\n")
    assert case.data.u.times == pytest.approx([1, 3.5])


def test_the_first_date_of_a_series_is_the_origin(tmp_path):
    rates = "date,rate\n2024-02-27,-5\n2024-02-26,0\n"
    assert load(tmp_path, "date", ["2024-02-28"], rates=rates).data.u.times == pytest.approx([2])


def test_a_unit_of_time_that_cannot_be_converted_is_noted(tmp_path):
    assert "every rate must be in that unit" in str(load(tmp_path, "t (min)", [1], "").warnings)


@pytest.mark.parametrize(
    ("header", "times", "options", "words"),
    [
        ("time", [1, -2], {}, "heads.csv, row 3: the time -2 is before the start"),
        ("time", [1, ""], {}, "heads.csv, row 3"),
        ("time", [1, -9999], {}, "heads.csv, row 3"),
        ("time (m)", [1], {}, "no known unit of time"),
        ("time (1000 s)", [1], {}, "no known unit of time"),
        ("date", ["2024-02-28"], {}, "on which date time 0 falls"),
        ("date", ["2024-02-28"], {"keys": ""}, "needs a unit of time"),
        ("date", ["01/02/2024"], {"keys": UNITS + "[time]\norigin = 2024-01-01"}, "day_first"),
        (
            "date",
            ["2024-02-28", "2024-02-30"],
            {"keys": UNITS + "[time]\norigin = 2024-01-01"},
            "row 3",
        ),
        ("time", [1], {"rates": RATES + "0.5,\n"}, "rates.csv, row 4"),
        ("time", [1], {"rates": RATES + "0.1,-6\n"}, "rates.csv, row 4"),
        ("time", [1], {"rates": RATES + "0.5,-9999\n"}, "rates.csv, row 4"),
    ],
)
def test_faults_in_time_are_named(tmp_path, header, times, options, words):
    with pytest.raises(fp.InputError, match=words):
        load(tmp_path, header, times, **options).run()


def test_the_order_of_a_series_rows_does_not_matter(tmp_path):
    def solved(rows):
        keys = UNITS + "[aquifer]\nstorage = 0.01\n"
        problem = load(tmp_path, "time", [1], keys, "time,value\n" + "\n".join(rows)).problem
        return problem.values(problem.solve(3.0, time=2.0))

    rows = ["0,0", "0.5,-5", "1.5,-1"]
    assert solved(rows).min() < 0
    assert np.array_equal(solved(rows), solved(rows[::-1]))
