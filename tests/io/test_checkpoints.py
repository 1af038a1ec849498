"""Runs that are killed and resumed, and ensembles that are prepared and reused."""

import json
import os
import shutil
import signal
import sys
from dataclasses import replace

import numpy as np
import pytest
from finer import fine_site
from helpers import (
    DATA,
    KNOWN,
    LEFT_TO_RIGHT,
    PRIOR_KEYS,
    SMALL_PICKLE,
    box,
    calm_to_wild,
    cli,
    launch,
    read_cells,
    read_summary,
    site,
    write_case,
)

import fem_pickle as fp
from fem_pickle.cli import main
from fem_pickle.inversion.journal import Journal
from fem_pickle.io.checkpoints.stores import CHECKPOINT_FOLDER, Checkpoints

KEYS = '[prior]\nstorage = "matrix-free"\n[uncertainty]\nrealisations = 3\n' + SMALL_PICKLE
# Where the run dies, and the stages whose solves a resumed run must not repeat.
KILLS = {
    ("prior", 0): [],
    ("log_k modes", 0): ["prior"],
    ("ensemble", 256): ["prior"],
    ("calibration", 0): ["prior", "ensemble"],
    ("pickle", 2): ["prior", "ensemble", "calibration"],
    ("refinement", 3): ["prior", "ensemble", "calibration", "pickle"],
    ("realisations", 2): ["prior", "ensemble", "calibration", "pickle"],
}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    case = write_case(tmp_path_factory.mktemp("whole"), KEYS)
    assert cli("run", case, "--out", case.parent / "out", "--no-report").exit_code == 0
    return case, case.parent / "out"


def killed(case, out, stage, done, *, ranks=None, how="SIGKILL", after=0):
    words = ("run", case, "--out", out, "--no-report", "--set", f"checkpoint.after={after}")
    result = launch(__file__, stage, done, how, *words, ranks=ranks, status=None)
    assert result.returncode != 0
    assert "Traceback" not in result.stderr
    assert not (out / "cells.csv").exists()
    return result


def resume(case, out, *words):
    return cli("run", case, "--out", out, "--no-report", "--resume", *words)


def assert_same(out, expected):
    np.testing.assert_allclose(read_cells(out)["log_k"], read_cells(expected)["log_k"], atol=1e-5)
    drawn = [read_cells(each, "realisations.csv")["log_k_3"] for each in (out, expected)]
    np.testing.assert_allclose(*drawn, atol=1e-5)
    assert not (out / CHECKPOINT_FOLDER).exists()


@pytest.mark.parametrize(("stage", "done"), KILLS)
def test_a_run_killed_on_two_ranks_resumes_on_one(whole, tmp_path, stage, done):
    case, expected = whole
    killed(case, tmp_path, stage, done, ranks=2)
    assert resume(case, tmp_path).exit_code == 0
    assert_same(tmp_path, expected)
    solves, all_solves = (read_summary(each)["pde_solves"] for each in (tmp_path, expected))
    assert not set(KILLS[stage, done]) & set(solves)
    if done:
        assert 0 < solves[stage] < all_solves[stage]


@pytest.mark.parametrize(
    ("ground", "resumed"),
    [
        ("exact", ["hyperparameters", "rough-map-1"]),
        ("finer", ["hyperparameters", "rough-map-2"]),
    ],
)
def test_the_search_for_a_prior_resumes_after_its_last_round(
    tmp_path, monkeypatch, ground, resumed
):
    case, save = fine_site().case(), Checkpoints.save
    if ground == "exact":
        made = calm_to_wild()
        case = replace(case, problem=made.problem, data=made.data, reference=None)

    def save_and_stop(store, name, *record):
        store._due = 0
        save(store, name, *record)
        if name == resumed[-1]:
            raise InterruptedError

    whole = case.run()
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "save", save_and_stop)
        with pytest.raises(InterruptedError):
            case.run(checkpoint=tmp_path)
    again = case.run(checkpoint=tmp_path, resume=True)
    assert again.summary["resumed"] == resumed
    assert again.summary["pde_solves"]["prior"] < 0.75 * whole.summary["pde_solves"]["prior"]
    np.testing.assert_allclose(again.log_k.x.array, whole.log_k.x.array, atol=1e-5)


def test_a_prepared_ensemble_fits_the_errors_of_new_readings(tmp_path):
    made = fine_site()
    method = fp.Pickle(ensemble=400, n_xi=80, n_eta=80, refine=False)
    made.case(method).prepare(tmp_path / "kept")
    same = made.case(method).run(prepared=tmp_path / "kept")
    np.testing.assert_allclose(same.log_k.x.array, made.case(method).run().log_k.x.array, atol=1e-7)
    mistyped = made.case(method, u=made.heads(lambda u: u + 3 * (np.arange(50) == 7)))
    summary = mistyped.run(prepared=tmp_path / "kept").summary
    assert summary["flagged"] == ["u sample 8"]
    assert "ensemble" not in summary["pde_solves"]


def test_sigterm_saves_what_a_short_run_held_back_for_three_ranks(whole, tmp_path):
    case, expected = whole
    assert killed(case, tmp_path, "pickle", 2, how="SIGTERM", after=1000).returncode == 143
    launch("-m", "fem_pickle", "run", case, "--out", tmp_path, "--no-report", "--resume", ranks=3)
    assert_same(tmp_path, expected)
    assert "ensemble" not in read_summary(tmp_path)["pde_solves"]


@pytest.fixture(scope="module")
def interrupted(whole, tmp_path_factory):
    out = tmp_path_factory.mktemp("interrupted")
    killed(whole[0], out, "pickle", 2)
    return out


def test_changed_inputs_are_named_and_the_checkpoint_kept(whole, interrupted):
    result = resume(
        whole[0], interrupted, "--set", "observations.u.std=0.01", "--set", "boundary.0.dirichlet=2"
    )
    assert result.exit_code == 2
    assert (
        "changed: the boundaries or sources, the details of the conditions, the samples of u."
        in result.stderr
    )
    assert (interrupted / CHECKPOINT_FOLDER / "index.json").exists()


class Trap:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize("damage", ["flipped bit", "cut short", "pickled object"])
def test_a_damaged_record_is_noticed_and_computed_again(whole, interrupted, tmp_path, damage):
    out = shutil.copytree(interrupted, tmp_path / "out")
    path = out / CHECKPOINT_FOLDER / "log_k-modes.0-of-1.npz"
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content[: len(content) // 2] if damage == "cut short" else content)
    if damage == "pickled object":
        np.savez(path, _values=np.array([Trap(tmp_path / "sprung")]))
    assert "log_k-modes.0-of-1.npz is damaged" in resume(whole[0], out).stderr
    assert_same(out, whole[1])
    assert not (tmp_path / "sprung").exists()


def test_a_later_format_is_refused(whole, interrupted, tmp_path):
    index = shutil.copytree(interrupted, tmp_path / "out") / CHECKPOINT_FOLDER / "index.json"
    index.write_text(json.dumps(json.loads(index.read_text()) | {"format": 99}))
    assert "has format 99" in resume(whole[0], tmp_path / "out").stderr


@pytest.mark.parametrize("storage", ["dense", "matrix-free"])
@pytest.mark.parametrize("wells", [slice(None), slice(3, None)], ids=["same wells", "fewer wells"])
def test_a_prepared_ensemble_inverts_new_heads_without_solving_members(tmp_path, storage, wells):
    made, method = site(), fp.Pickle(ensemble=400, n_xi=40, n_eta=40, refine=False)
    made.data = replace(made.data, errors="given")  # fitted ones would follow the first heads
    prior = KNOWN.model_copy(update={"storage": storage})
    fp.prepare(made.problem, made.data, tmp_path / "kept", method, prior)
    heads = fp.Samples(made.data.u.points[wells], made.data.u.values[wells] ** 1.1)
    made.data = replace(made.data, u=heads)
    reused, fresh = (
        made.invert(method, prior, prepared=tmp_path / "kept"),
        made.invert(method, prior),
    )
    np.testing.assert_allclose(reused.log_k.x.array, fresh.log_k.x.array, atol=1e-9)
    assert "ensemble" not in reused.summary["pde_solves"]
    with pytest.raises(fp.InputError, match="changed: the seed"):
        made.invert(method, prior, prepared=tmp_path / "kept", seed=1)
    with pytest.raises(fp.InputError, match="not empty"):
        fp.prepare(made.problem, made.data, tmp_path / "kept", method, prior)


def test_a_prepared_ensemble_is_tied_to_its_sources_and_its_checkpoints(tmp_path):
    def pumped(split):
        wells = [fp.Well([0.3, 0.3], -1.0), fp.Well([0.7, 0.7], -1.0)]
        tests = [fp.Experiment("p", wells[split:])]
        return site(fp.Diffusion(box(8, 8), LEFT_TO_RIGHT, wells[:split], tests))

    made, moved, method = pumped(1), pumped(0), fp.Pickle(ensemble=100)
    fp.prepare(made.problem, made.data, tmp_path / "kept", method, KNOWN)
    with pytest.raises(fp.InputError, match="changed: the boundaries or sources"):
        moved.invert(method, prepared=tmp_path / "kept")

    case = write_case(tmp_path, PRIOR_KEYS + SMALL_PICKLE)
    cli("prepare", case, "--out", tmp_path / "ensemble")
    killed(case, tmp_path / "out", "pickle", 2)
    result = resume(case, tmp_path / "out", "--prepared", tmp_path / "ensemble")
    assert "changed: the prepared ensemble" in result.stderr


def test_prepare_on_two_ranks_serves_one(tmp_path):
    case = write_case(tmp_path, PRIOR_KEYS + SMALL_PICKLE)
    launch("-m", "fem_pickle", "prepare", case, "--out", tmp_path / "kept", ranks=2)
    cli("run", case, "--out", tmp_path / "a", "--no-report", "--prepared", tmp_path / "kept")
    cli("run", case, "--out", tmp_path / "b", "--no-report")
    first, second = (read_cells(tmp_path / name, "unrefined.csv")["log_k"] for name in "ab")
    np.testing.assert_allclose(first, second, atol=1e-6)
    assert "ensemble" not in read_summary(tmp_path / "a")["pde_solves"]


@pytest.mark.parametrize("name", ["format-1", "format-1-between-centres", "format-2"])
def test_stored_files_still_open_and_go_on_as_they_began(tmp_path, name):
    folder = shutil.copytree(DATA / name, tmp_path / "stored")
    case, expected = folder / "case.toml", read_cells(folder / "out")["log_k"]
    assert (
        cli(
            "run", case, "--out", tmp_path / "a", "--no-report", "--prepared", folder / "prepared"
        ).exit_code
        == 0
    )
    assert resume(case, folder / "interrupted").exit_code == 0
    for out in (tmp_path / "a", folder / "interrupted"):
        np.testing.assert_allclose(read_cells(out)["log_k"], expected, atol=1e-3)
        assert "ensemble" not in read_summary(out)["pde_solves"]


if __name__ == "__main__":
    # The command line, in a process that signals itself at a chosen point of its progress.
    stage, done, how = sys.argv[1:4]
    del sys.argv[1:4]

    def advance(journal, now, total=None):
        if journal._stages[-1:] == [stage] and now >= int(done):
            os.kill(os.getpid(), getattr(signal, how))

    Journal.advance = advance
    main()
