"""Names, uncertain numbers, radii, flows and predictions in a case file."""

import pytest
from helpers import cli

import fem_pickle as fp
from fem_pickle.models.spaces import ScalarParameter

CASE = """\
[mesh]
box = [[0, 0], [4, 4]]
cells = [4, 4]
[[boundary]]
name = "edge"
file = "edge.csv"
dirichlet = { std = 0.5 }
robin = { conductance = { factor = 3 } }
[[boundary]]
where = "right"
dirichlet = { value = 60.0, std = 1.0 }
[[source]]
kind = "recharge"
rate = { value = 2e-4, factor = 2 }
[[source]]
name = "river"
kind = "leakage"
file = "river.csv"
level = 59
conductance = { factor = 5 }
[[source]]
kind = "well"
file = "wells.csv"
[[experiment]]
name = "test"
source = [{ kind = "well", at = [2.5, 2.5], rate = { value = -1, std = 0.1 }, radius = 0.1 }]
[observations]
log_k = "log_k.csv"
[[flow]]
of = "river"
value = -1.5
std = 0.15
[[prediction]]
name = "base flow"
flow = "edge"
[[prediction]]
name = "drawdown"
u = [1.2, 3.3]
source = [{ kind = "well", at = [1.5, 2.5], rate = -2.0 }]
change = true
[prior]
length = 2.0
std = 1.0
"""
TABLES = {
    "edge": "x,y,kind,value,conductance\n0,0.5,dirichlet,61,\n0,1.5,robin,62,2\n",
    "river": "x,y,conductance\n1.5,0.5,1\n2.5,0.5,2\n",
    "wells": "x,y,rate,radius\n1.5,1.5,-1,0.05\n2.5,1.5,0,\n",
    "log_k": "x,y,value\n0.5,0.5,0.1\n2.5,3.5,-0.3\n3.5,1.5,0.4\n",
}


@pytest.fixture
def case(tmp_path):
    for name, text in TABLES.items():
        (tmp_path / f"{name}.csv").write_text(text)
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


def test_numbers_are_named_by_their_keys(case):
    loaded = fp.load_case(case, {"source.1.level.std": 0.2})
    assert loaded.problem.forward(loaded.problem.values(0.0))[0].parameters.scalars == (
        ScalarParameter("boundary.0.dirichlet", 0, 0.5, meaning="offset"),
        ScalarParameter("boundary.0.robin.conductance", 1, factor=3, meaning="factor"),
        ScalarParameter("boundary.1.dirichlet", 60, 1),
        ScalarParameter("source.0.rate", 2e-4, factor=2),
        ScalarParameter("source.1.level", 59, 0.2),
        ScalarParameter("source.1.conductance", 1, factor=5, meaning="factor"),
        ScalarParameter("experiment.0.source.0.rate", -1, 0.1),
    )
    assert [each.name for each in loaded.predictions] == ["base flow", "drawdown"]


def test_check_shows_them(case):
    done = cli("check", case)
    assert done.exit_code == 0, done.output
    for line in (
        "leakage 'river': 2 cell(s)",
        "total inflow -1, radius 0.05",
        "boundary.1.dirichlet: 60, std 1",
        "source.1.conductance: one factor, within a factor of 5",
        "flow of river: -1.5, std 0.15",
    ):
        assert line in done.output


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("boundary.1.dirichlet.std=0", "std is 0.0. Give one above 0"),
        ("boundary.1.dirichlet.factor=2", "boundary.1.dirichlet: give std or factor, not both"),
        ("boundary.1.dirichlet.sd=2", "Did you mean 'std'?"),
        ("boundary.1.dirichlet={value=1}", "give std or factor, or a plain number"),
        ("boundary.1.dirichlet={std=1}", "boundary.1: dirichlet needs a value"),
        ("boundary.1.dirichlet=high", "boundary.1.dirichlet (as overridden): should be a valid"),
        ("boundary.0.dirichlet=3", "Beside a file, dirichlet takes only std or factor"),
        ("boundary.0.flux.std=1", "no row of kind flux"),
        ("boundary.1.name=river", "'river' already stands for boundary.1"),
        ("source.0.rate.factor=1", "source.0.rate: factor is 1.0. Give one above 1"),
        ("source.0.rate.value=0", "source.0: rate: a factor cannot change 0"),
        ("source.0.radius=1", "only a well has a radius"),
        ("source.1.conductance={std=1}", "Give factor, not std"),
        ("source.1.conductance.value=1", "both a key and a column"),
        ("source.2.radius=1", "both a key and a column"),
        ("flow.0.of=rivr", "flow.0: no boundary or source is named 'rivr'. Did you mean 'river'?"),
        ("flow.0.of=experiment.0.source.0", "belongs to an experiment"),
        ("flow.0.experiment=tst", "flow.0: The problem has no experiment 'tst'"),
        ("prediction.0.name=drawdown", "prediction.1: two predictions are named"),
        ("prediction.0.flow=lake", "prediction.0: no boundary or source is named 'lake'"),
        ("prediction.0.change=true", "change needs a scenario"),
        ("prediction.0.u=[1,1]", "give either u"),
        ("prediction.1.u=[9,1]", "prediction.1: (9, 1) lies outside the mesh"),
        ("prediction.1.source.0.rate.std=1", "prediction.1.source.0.rate is uncertain"),
    ],
)
def test_faults_are_named(case, setting, message):
    done = cli("check", case, "--set", setting)
    assert done.exit_code != 0
    assert message in " ".join(done.output.split())
