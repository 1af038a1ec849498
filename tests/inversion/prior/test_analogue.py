"""A kernel from a similar site."""

import numpy as np
import pytest
from helpers import cli, draw_field, read_summary, site, write_case

import fem_pickle as fp
from fem_pickle.fields.kernels import Kernel

TRUTH = Kernel("matern32", 1.5, (0.12,))


def elsewhere(count=150):
    points = 50 + np.random.default_rng(1).random((count, 2))
    return fp.Samples(points, 7 + draw_field(points, TRUTH, 2))


def test_the_kernel_comes_from_the_analogue_and_the_field_does_not():
    made = site(samples=(4, 20))
    estimate = made.invert(fp.CkleMap(), fp.Prior(kernel="matern32", analogue=elsewhere()))
    found = estimate.summary["settings"]["prior"]
    assert found["fit_to"] == "analogue"
    assert (found["length"], found["std"]) == pytest.approx((0.12, 1.5), rel=0.3)
    given = fp.Prior(kernel="matern32", length=found["length"], std=found["std"])
    expected = made.invert(fp.CkleMap(), given)
    np.testing.assert_allclose(estimate.log_k.x.array, expected.log_k.x.array, atol=1e-8)


def test_without_samples_it_sets_the_level_too():
    estimate = site(samples=(0, 20)).invert(fp.CkleMap(), fp.Prior(analogue=elsewhere(60)))
    assert estimate.summary["settings"]["prior"]["mean"] == pytest.approx(7, abs=1)


def test_a_case_file_names_a_table(tmp_path):
    case, samples = (
        write_case(tmp_path, '[prior]\nanalogue = { file = "other.csv" }\n'),
        elsewhere(60),
    )
    rows = np.column_stack([samples.points, samples.values])
    np.savetxt(tmp_path / "other.csv", rows, delimiter=",", header="x,y,value", comments="")
    assert cli("run", case, "--out", tmp_path / "out", "--no-report").exit_code == 0
    found = read_summary(tmp_path / "out")["settings"]["prior"]
    assert found["fit_to"] == "analogue"
    assert found["analogue"].startswith("60 samples")
    np.savetxt(tmp_path / "other.csv", rows[:4], delimiter=",", header="x,y,value", comments="")
    refused = cli("check", case)
    assert refused.exit_code == 2
    assert "prior.analogue" in refused.stderr
