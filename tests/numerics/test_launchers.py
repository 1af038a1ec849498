"""Tasks that a launcher starts together, and that MPI leaves each on its own."""

import pytest
from helpers import cli

STEP = {"SLURM_NTASKS": "4", "SLURM_STEP_NUM_TASKS": "4", "SLURM_STEP_ID": "0", "SLURM_PROCID": "0"}


def init(folder, monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    return cli("init", folder / "example")


@pytest.mark.parametrize(
    "variables",
    [
        STEP,
        STEP | {"SLURM_PROCID": "3"},
        STEP | {"SLURM_PROCID": "1", "SLURM_PTY_PORT": "1"},
        {"OMPI_COMM_WORLD_SIZE": "4"},
        {"PMI_SIZE": "4"},
    ],
)
def test_several_worlds_of_one_are_refused(tmp_path, monkeypatch, variables):
    result = init(tmp_path, monkeypatch, variables)
    assert result.exit_code == 2
    assert "4 tasks" in result.stderr
    assert "--mpi=pmi2" in result.stderr
    assert not any(tmp_path.iterdir())
    assert cli("--help").exit_code == cli("run", "--help").exit_code == 0


@pytest.mark.parametrize(
    "variables",
    [
        pytest.param({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, id="batch script"),
        pytest.param(STEP | {"SLURM_STEP_NUM_TASKS": "1"}, id="srun -n 1, and the remedy"),
        pytest.param(STEP | {"SLURM_STEP_ID": "4294967290"}, id="salloc"),
        pytest.param(STEP | {"SLURM_PTY_PORT": "1"}, id="srun --pty"),
        pytest.param(STEP | {"PMI_SIZE": "1"}, id="mpiexec -n 1 in a step"),
    ],
)
def test_one_process_in_a_larger_allocation_runs(tmp_path, monkeypatch, variables):
    monkeypatch.setattr("fem_pickle.io.case.example.write_example", lambda _: None)
    assert init(tmp_path, monkeypatch, variables).exit_code == 0
