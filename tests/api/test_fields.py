"""Results with several unknown fields, whose values are not those of the cells."""

import csv

import numpy as np
import pytest
from helpers import read_summary
from rays import POINTS, Rays, Tomography

import fem_pickle as fp
from fem_pickle.models.spaces import Cells, Parameters, UnknownField

ZONES = (POINTS[:, 0] > 0.5).astype(int)
# The slowness is the sum of a smooth field and of one value for each zone.
SUM = np.c_[np.eye(144), np.eye(2)[ZONES]]
FIELDS = UnknownField("smooth", np.arange(144)), UnknownField("zones", np.array([144, 145]), True)


class TwoFields(Tomography):
    def model(self, operator, like=None):
        return ZonedRays(operator.places.cells[operator.place_of])

    def fields_in_cells(self, values):
        return {"smooth": values[:144], "zones": values[144:][ZONES]}

    def field_functions(self, values, suffix=""):
        return {"smooth": values[:144], "zones": values[144:]}

    def field_values(self, given):
        return np.r_[given["smooth"], given["zones"]]


class ZonedRays(Rays):
    def __init__(self, read_rays):
        super().__init__(read_rays)
        old, points = self.parameters.cells, np.r_[POINTS, [[0.25, 0.5], [0.75, 0.5]]]
        cells = Cells(points, np.r_[old.volumes, 0.5, 0.5], old.outline, old.comm, fields=FIELDS)
        self.parameters = Parameters(cells, self.parameters.scalars)

    def linearise(self, values):
        times = super().linearise(np.r_[SUM @ values[:-1], values[-1]])
        times.slopes = np.c_[times.slopes[:, :-1] @ SUM, times.slopes[:, -1]]
        return times


TRUTH = {"smooth": 0.3 * np.sin(4 * POINTS[:, 1]), "zones": np.array([-0.2, 0.2])}


@pytest.fixture(scope="module")
def estimate():
    from mpi4py import MPI

    problem, read = TwoFields(MPI.COMM_WORLD), np.arange(0, 144, 5)
    times = ZonedRays(read).linearise(np.r_[problem.field_values(TRUTH), 0]).predicted
    samples = fp.Samples(POINTS[::30], TRUTH["smooth"][::30], 0.05)
    data = fp.Observations(samples, fp.Samples(POINTS[read], times, 0.01), errors="given")
    prior = fp.Prior(mean=0, std=0.3, length=0.4, kernel="matern52")
    return fp.invert(problem, data, fp.CkleMap(), prior, reference=TRUTH, realisations=2, members=0)


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_each_field_has_its_own_name(estimate, tmp_path):
    assert estimate.log_k is estimate.fields["smooth"]
    assert estimate.log_k_std is estimate.fields_std["smooth"]
    assert estimate.realisations(2).shape == (2, 144)
    assert np.array_equal(
        estimate.realisations(2, "zones"), estimate.parameter_realisations(2)["zones"]
    )
    with pytest.raises(fp.InputError, match="Did you mean 'zones'"):
        estimate.realisations(2, "zone")
    estimate.save(tmp_path)
    cells, errors = table(tmp_path / "cells.csv"), read_summary(tmp_path)["errors"]
    assert [float(row["zones_std"]) for row in cells] == pytest.approx(
        estimate.fields_std["zones"][ZONES]
    )
    for name, truth in TRUTH.items():
        assert errors[name]["max"] == pytest.approx(np.abs(estimate.fields[name] - truth).max())
    assert {row["quantity"] for row in table(tmp_path / "well-fit.csv")} == {"smooth", "u"}
    assert "zones_2" in table(tmp_path / "realisations.csv")[0]
    assert "estimated smooth and zones" in (tmp_path / "report.html").read_text()
