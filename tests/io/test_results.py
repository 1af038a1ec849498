"""Results replace earlier ones whole, and touch nothing else."""

import pytest
from helpers import cli, write_case

from fem_pickle.io.results import xdmf


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def run(case, out, *words):
    return cli("run", case, "--out", out, "--no-report", *words)


def test_a_failure_while_writing_leaves_earlier_results_whole(tmp_path, monkeypatch):
    case, out = write_case(tmp_path), tmp_path / "out"
    run(case, out, "--method", "kriging")
    before = contents(out)

    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(xdmf, "write_fields", full_disk)
    result = run(case, out)
    assert result.exit_code == 2
    assert "Earlier results are unchanged" in result.stderr
    assert contents(out) == before


def test_a_new_run_drops_its_own_stale_files_and_no_others(tmp_path):
    case = write_case(tmp_path)
    (tmp_path / "realisations.csv").write_text("mine")
    before = contents(tmp_path)
    run(case, tmp_path)
    assert (tmp_path / "unrefined.csv").exists()
    run(case, tmp_path, "--method", "kriging")
    assert not (tmp_path / "unrefined.csv").exists()
    assert before.items() <= contents(tmp_path).items()


@pytest.mark.parametrize("name", ["cells.csv", "unrefined.csv"])
def test_a_users_file_with_a_results_name_is_never_replaced(tmp_path, name):
    case = write_case(tmp_path)
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    result = run(case, tmp_path, "--progress")
    assert result.exit_code == 2
    assert f"{name} exists" in result.stderr
    assert "ensemble" not in result.stderr
    assert contents(tmp_path) == before


def test_the_output_must_be_a_folder(tmp_path):
    case = write_case(tmp_path)
    assert "is not a folder" in run(case, case / "out").stderr


def test_forward_does_not_replace_its_own_input(tmp_path):
    case, out = write_case(tmp_path), tmp_path / "out"
    run(case, out, "--method", "kriging")
    assert cli("forward", case, "--field", out / "cells.csv", "--out", out).exit_code == 2
