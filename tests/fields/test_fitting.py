"""Fits to the samples alone, and what using GPy leaves of the program around it."""

import numpy as np
import pytest
from helpers import draw_field, launch

import fem_pickle as fp
from fem_pickle.fields.fitting import fit_samples, starting_fit
from fem_pickle.fields.kernels import FAMILIES


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "given",
    [
        {},
        {"nugget": "auto"},
        {"anisotropic": True},
        {"angle": 30.0, "mean": 0.5, "std": 1.2},
        {"length": (0.3, 0.2), "nugget": 0.05},
        {"length": 0.3, "std": 1.0},
    ],
)
def test_the_starting_fit_agrees_with_gpy(family, given):
    points = np.random.default_rng(0).random((40, 2))
    data = fp.Prior(**given), family, points, draw_field(points), np.full(40, 1e-3), 1.4
    own, gpys = (
        [each.score, each.mean, each.kernel.variance, each.kernel.angle, *each.kernel.lengths]
        for each in (starting_fit(*data), fit_samples(*data, roughly=True))
    )
    np.testing.assert_allclose(own, gpys, rtol=1e-4, atol=1e-6)


WATCHED = """
import os, sys, types
os.environ["MPLBACKEND"] = "agg"
import numpy as np
import fem_pickle as fp
from helpers import site

def contents():
    "The attributes of GPy's modules and classes."
    modules = [each for name, each in sys.modules.items() if name.split(".")[0] == "GPy"]
    classes = [each for module in modules for each in vars(module).values() if
               isinstance(each, type) and each.__module__.startswith("GPy")]
    # Python and GPy themselves write these when a class is used.
    return {(owner, name): value for owner in (*modules, *classes) for name, value in
            vars(owner).items() if name not in
            ("__warningregistry__", "__slotnames__", "_in_init_")}

def invert():
    estimate = site().invert(fp.CkleMap(), fp.Prior(kernel="matern52"))
    assert "GPy" in estimate.summary["versions"]

def check_that_gpy_works():
    import GPy
    x = np.linspace(0, 1, 9)[:, None]
    model = GPy.models.GPRegression(x, np.sin(3 * x))
    model.optimize()
    assert abs(model.predict(np.array([[0.3]]))[0].item() - np.sin(0.9)) < 0.01
    assert model.plot() and model.kern.plot_covariance()
"""
HOST_FIRST = """
import GPy
modules, attributes = dict(sys.modules), contents()
invert()
assert all(sys.modules.get(name) is module for name, module in modules.items())
after = contents()
assert all(after[key] is value for key, value in attributes.items())
assert not [key for key in after.keys() - attributes.keys() if isinstance(key[0], type)
            and any(owner is key[0] for owner, _ in attributes)]
check_that_gpy_works()
"""
HOST_LAST = """
invert()
held = [*sys.modules.values(), *contents().values()]
strangers = [each for each in held if type(each).__module__.startswith("fem_pickle")
             or isinstance(each, types.FunctionType) and each.__module__.startswith("fem_pickle")]
assert not strangers, strangers
assert "plot" in vars(sys.modules["GPy"].core.GP)
check_that_gpy_works()
"""


@pytest.mark.parametrize("program", [HOST_FIRST, HOST_LAST], ids=["imported before", "or after"])
def test_an_inversion_leaves_the_programs_gpy_and_modules_alone(program):
    launch("-c", WATCHED + program)


def test_a_run_with_no_settings_does_not_import_gpy():
    launch("-c", WATCHED + "site().invert(prior=fp.Prior())\nassert 'GPy' not in sys.modules")
