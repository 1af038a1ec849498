"""The files that running a case will write."""

from pathlib import Path

from fem_pickle.io.case.schema import CaseKeys


def files_of(
    keys: CaseKeys, directory: Path, report: bool, forward: bool, has_numbers: bool
) -> list[str]:
    """The names that a case's results will take, which must be free before it is run."""
    optional = {
        "experiments.csv": keys.experiment,
        "parameters.csv": not forward and has_numbers,
        "predictions.csv": not forward and keys.prediction,
        "well-fit.csv": not forward,
        "facies.csv": not forward and keys.prior.facies,
        "unrefined.csv": not forward and keys.method == "pickle" and keys.pickle.refine,
        "realisations.csv": not forward and keys.uncertainty.realisations,
    }
    figures = [
        "report.html",
        "estimate.png",
        *(path.name for path in directory.glob("report-*.png")),
    ]
    names = ["cells.csv", "summary.json", "fields.xdmf", "fields.h5", *(figures if report else ())]
    return names + [name for name, written in optional.items() if written]
