"""List the files that running a case will write."""

from pathlib import Path

from fem_pickle.io.case.schema import CaseKeys
from fem_pickle.io.modflow.problem import Modflow
from fem_pickle.io.results.modflow import FOLDER, REALISATIONS
from fem_pickle.models.groundwater.problem import Groundwater
from fem_pickle.models.problem import Problem


def files_of(
    keys: CaseKeys, problem: Problem, directory: Path, report: bool, forward: bool
) -> list[str]:
    """Return the names of a case's result files, so that they can be checked before the run."""
    is_groundwater, in_time = isinstance(problem, Groundwater), bool(getattr(problem, "time", None))
    has_parameters = in_time or keys.method == "uniform" or bool(getattr(problem, "numbers", ()))
    optional = {
        "states.csv": in_time,
        "states.xdmf": in_time,
        "experiment-states.csv": in_time and keys.experiment,
        "budget.csv": forward and is_groundwater,
        "experiments.csv": keys.experiment,
        "parameters.csv": not forward and has_parameters,
        "predictions.csv": (is_groundwater or not forward) and keys.prediction,
        "well-fit.csv": not forward,
        "facies.csv": not forward and keys.prior.facies,
        "unrefined.csv": not forward and keys.method == "pickle" and keys.pickle.refine,
        "realisations.csv": not forward and keys.uncertainty.realisations,
    }
    if isinstance(problem, Modflow):
        optional |= dict.fromkeys(("states.csv", "budget.csv"), True)
        optional |= {"parameters.csv": not forward and bool(problem.doubts)}
        optional |= {"predictions.csv": keys.prediction}
        drawn = range(1, keys.uncertainty.realisations * problem.write_realisations + 1)
        for folder in (FOLDER, *(f"{REALISATIONS}/{n}" for n in drawn)):
            optional |= {f"{folder}/{name}": not forward for name in problem.simulation.files}
    figures = [
        "report.html",
        "estimate.png",
        *(path.name for path in directory.glob("report-*.png")),
    ]
    names = ["cells.csv", "summary.json", "fields.xdmf", "fields.h5", *(figures if report else ())]
    return names + [name for name, written in optional.items() if written]
