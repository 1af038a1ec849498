"""The commands, as a user runs them."""

import csv
import json

import h5py
import numpy as np
import pytest
from helpers import (
    DATA,
    PRIOR_KEYS,
    SMALL_PICKLE,
    cli,
    launch,
    read_cells,
    read_summary,
    write_case,
    write_table,
)

import fem_pickle as fp


@pytest.fixture
def case(tmp_path):
    return write_case(tmp_path / "case")


def run(case, out, *words, status=0):
    result = cli("run", case, "--out", out, "--no-report", *words)
    assert result.exit_code == status, result.output
    return result


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_run_writes_the_contracts_files(case, tmp_path):
    result = run(case, tmp_path, "--set", "pickle.gamma=auto", "--set", "seed=3")
    cells, truth, summary = (
        read_cells(tmp_path),
        read_cells(case.parent, "truth.csv"),
        read_summary(tmp_path),
    )
    assert result.stderr == ""
    assert cells.dtype.names == ("x", "y", "log_k", "u", "log_k_std", "u_std")
    np.testing.assert_allclose(
        [cells["x"][:2], cells["y"][:2]], [[1 / 32, 3 / 32], [1 / 32, 1 / 32]]
    )
    assert (summary["format"], summary["method"], summary["converged"]) == (1, "pickle", True)
    assert summary["settings"]["seed"] == 3
    assert summary["settings"]["pickle"]["gamma"] > 0
    assert summary["errors"]["log_k"]["rmse"] == pytest.approx(
        np.sqrt(np.mean((cells["log_k"] - truth["log_k"]) ** 2))
    )
    stages = sum(seconds for stage, seconds in summary["seconds"].items() if stage != "total")
    assert stages <= summary["seconds"]["total"]
    with h5py.File(tmp_path / "fields.h5") as file:
        centroids = file["Mesh/mesh/geometry"][()][file["Mesh/mesh/topology"][()]].mean(axis=1)
        order = np.lexsort(centroids.T)
        np.testing.assert_allclose(
            file["Function/log_k/0"][()].ravel()[order], cells["log_k"], atol=1e-13
        )


def test_the_python_api_gives_the_same_estimate(case, tmp_path):
    run(case, tmp_path / "cli")
    loaded = fp.load_case(case)
    fp.invert(loaded.problem, loaded.data, loaded.method, loaded.prior).save(
        tmp_path / "api", report=False
    )
    assert (tmp_path / "api/cells.csv").read_text() == (tmp_path / "cli/cells.csv").read_text()


def test_forward_reads_an_estimate_or_a_realisation_in_any_order(case, tmp_path):
    run(case, tmp_path / "run", "--set", "uncertainty.realisations=2")
    header, *lines = (tmp_path / "run/cells.csv").read_text().splitlines()
    (tmp_path / "field.csv").write_text("\n".join([header, *lines[::-1]]))
    forward = ("forward", case, "--out", tmp_path / "forward", "--no-report", "--field")
    assert "Water budget" in cli(*forward, tmp_path / "field.csv").stdout
    np.testing.assert_allclose(
        read_cells(tmp_path / "forward")["u"], read_cells(tmp_path / "run")["u"], atol=1e-12
    )
    assert read_summary(tmp_path / "forward")["budget"]["imbalance"] < 1e-12

    assert cli(*forward, tmp_path / "run/realisations.csv", "--column", "log_k_2").exit_code == 0
    wells, drawn = read_cells(case.parent, "u.csv"), read_cells(tmp_path / "forward")
    cells = (np.floor(wells["x"] * 16) + 16 * np.floor(wells["y"] * 16)).astype(int)
    np.testing.assert_allclose(drawn["u"][cells], wells["value"], atol=1e-5)
    assert np.std(drawn["log_k"] - read_cells(tmp_path / "run")["log_k"]) > 0.1


def test_an_unconverged_run_is_written_and_marked(case, tmp_path):
    result = run(
        case, tmp_path, "--set", "pickle.max_steps=1", "--set", "pickle.refine=false", status=3
    )
    assert read_summary(tmp_path)["converged"] is False
    assert "did not converge" in result.stderr


def test_petsc_options_reach_tao_and_slepc(case, tmp_path):
    words = (
        "run",
        case,
        "--out",
        tmp_path,
        "--no-report",
        "--progress",
        "--",
        "-tao_monitor",
        "-eps_view",
    )
    done = launch("-m", "fem_pickle", *words, ranks=2)
    assert done.stdout.count("type: krylovschur") == 2
    assert "TAO,  Function value" in done.stdout
    assert done.stderr.count(" s  log_k modes") == 1


def test_compare_keeps_pickle_and_its_refinement_apart(case, tmp_path):
    assert cli("compare", case, "--out", tmp_path, "--methods", "kriging,pickle,map").exit_code == 0
    table = {row["method"]: row for row in rows(tmp_path / "compare.csv")}
    assert list(table) == ["kriging", "pickle", "pickle refined", "map"]
    assert (
        float(table["pickle refined"]["u_misfit"])
        < float(table["pickle"]["u_misfit"])
        < float(table["kriging"]["u_misfit"])
    )
    assert 400 < int(table["pickle"]["pde_solves"]) < int(table["pickle refined"]["pde_solves"])
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")


def test_suggest_leaves_a_runs_results_and_keeps_names_text(case, tmp_path):
    run(case, tmp_path / "out")
    (tmp_path / "sites.csv").write_text("name,x,y\n=1+1,0.3,0.2\nB,0.71,0.6\n")
    result = cli(
        "suggest", case, "--out", tmp_path / "out", "-n", 2, "--candidates", tmp_path / "sites.csv"
    )
    assert result.exit_code == 0, result.output
    assert {row["name"] for row in rows(tmp_path / "out/suggestions.csv")} == {"'=1+1", "B"}
    assert read_summary(tmp_path / "out")["method"] == "pickle"


def test_init_writes_a_case_that_checks_and_runs(tmp_path):
    assert cli("init", tmp_path).exit_code == 0
    described = cli("check", tmp_path / "case.toml").stdout
    for phrase in (
        "(triangle)",
        "Patch test",
        "hills, lake",
        "total inflow -0.047",
        "u: 45",
        "Memory: about",
    ):
        assert phrase in described
    result = cli("run", tmp_path / "case.toml", "--out", tmp_path / "out")
    assert result.exit_code == 0
    summary = read_summary(tmp_path / "out")
    errors = summary["errors"]
    assert errors["log_k"]["rmse"] < 0.8 * errors["kriging"]["log_k"]["rmse"]
    assert (summary["flagged"], summary["contradictions"]) == (["MW-20"], [])
    assert summary["observations"]["flow"] == 1
    truth = {row["name"]: float(row["value"]) for row in rows(tmp_path / "true-values.csv")}
    for each in summary["parameters"] + summary["predictions"]:
        assert abs(each["value"] - truth.pop(each["name"])) < 3 * each["std"]
    assert not truth
    assert "MW-01" in (tmp_path / "out/well-fit.csv").read_text()
    assert (tmp_path / "out/estimate.png").exists()
    assert cli("init", tmp_path).exit_code == 2


def test_boundary_tables_names_and_tags_agree(tmp_path):
    mesh = f'[mesh]\nfile = "{DATA / "square-0.msh"}"\n'
    by_name = '[[boundary]]\nwhere = "left"\nflux = 2.0\n'
    by_name += '[[boundary]]\nwhere = "right"\nrobin = { level = 1.0, conductance = 4.0 }\n'
    along = np.arange(0.1, 1, 0.2)
    lines = [f"0,{y},flux,2," for y in along] + [f"1,{y},Robin,1,4" for y in along]
    (tmp_path / "b.csv").write_text("\n".join(["x,y,kind,value,conductance", *lines]))
    for text in (by_name, '[[boundary]]\nfile = "b.csv"\n'):
        (tmp_path / "case.toml").write_text(mesh + text)
        problem = fp.load_case(tmp_path / "case.toml").problem
        np.testing.assert_allclose(
            problem.values(problem.solve(0.0)), 3.5 - 2 * problem.grid.centres[:, 0], atol=1e-3
        )


def test_experiments_in_a_case_file(tmp_path):
    test = '[[experiment]]\nname = "pump 1/a"\n'
    test += 'source = [{ kind = "well", at = [0.3, 0.5], rate = -1.0 }]\n'
    case = write_case(tmp_path, PRIOR_KEYS + test)
    cli("forward", case, "--field", tmp_path / "truth.csv", "--out", tmp_path / "f", "--no-report")
    assert read_summary(tmp_path / "f")["experiment_budgets"]["pump 1/a"]["out"]["well"] == 1
    states = np.loadtxt(tmp_path / "f/experiments.csv", delimiter=",", skiprows=1)
    write_table(tmp_path / "pump.csv", "x,y,value", states[::11])
    run(case, tmp_path / "one", "--method", "ckle-map")
    run(case, tmp_path / "two", "--method", "ckle-map", "--set", "experiment.0.u=pump.csv")
    one, two = (read_summary(tmp_path / name)["errors"]["log_k"]["rmse"] for name in ("one", "two"))
    assert two < 0.8 * one


def test_without_dolfinx_the_error_says_how_to_get_it(case):
    hide = "import sys; sys.modules['dolfinx'] = None; from fem_pickle.cli import main; main()"
    assert "conda install" in launch("-c", hide, "check", case, status=1).stderr
    assert "Usage" in launch("-c", hide, "--help").stdout


def test_a_run_with_a_given_prior_imports_no_heavy_library(case, tmp_path):
    report = (
        "import sys, json, atexit; atexit.register(lambda: print(json.dumps(list(sys.modules))))"
    )
    done = launch(
        "-c",
        f"{report}; from fem_pickle.cli import main; main()",
        "run",
        case,
        "--out",
        tmp_path,
        "--no-report",
    )
    modules = set(json.loads(done.stdout.splitlines()[-1]))
    assert "slepc4py" in modules
    assert not modules & {"GPy", "matplotlib", "jax", "meshio", "openpyxl"}


def test_a_loaded_case_runs_from_python_as_from_the_shell(tmp_path):
    keys = "[validation]\nfolds = 2\n[uncertainty]\nstd = false\nrealisations = 2\n"
    case = write_case(tmp_path, PRIOR_KEYS + SMALL_PICKLE + keys)
    assert cli("run", case, "--out", tmp_path / "shell", "--no-report").exit_code == 0
    fp.load_case(case).run().save(tmp_path / "python", report=False)
    for name in ("cells.csv", "well-fit.csv", "realisations.csv"):
        assert (tmp_path / "python" / name).read_text() == (tmp_path / "shell" / name).read_text()
    shell, python = (read_summary(tmp_path / name) for name in ("shell", "python"))
    assert (python["errors"], python["settings"]) == (shell["errors"], shell["settings"])
