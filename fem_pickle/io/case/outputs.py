"""List the files that running a case will write."""

from pathlib import Path

from fem_pickle.io.case.schema import CaseKeys
from fem_pickle.models.problem import Problem


def files_of(
    keys: CaseKeys, problem: Problem, directory: Path, report: bool, forward: bool
) -> list[str]:
    """Return the names of a case's result files, so that they can be checked before the run."""
    optional = {
        "budget.csv": forward,
        "experiments.csv": keys.experiment,
        "parameters.csv": not forward and keys.method == "uniform",
        "predictions.csv": keys.prediction,
        "well-fit.csv": not forward,
        "facies.csv": not forward and keys.prior.facies,
        "unrefined.csv": not forward and keys.method == "pickle" and keys.pickle.refine,
        "realisations.csv": not forward and keys.uncertainty.realisations,
    }
    optional |= dict.fromkeys(problem.output_files(forward, keys.uncertainty.realisations), True)
    figures = [
        "report.html",
        "estimate.png",
        *(path.name for path in directory.glob("report-*.png")),
    ]
    names = ["cells.csv", "summary.json", "fields.xdmf", "fields.h5", *(figures if report else ())]
    return names + [name for name, written in optional.items() if written]
