"""Match the headers of a table to standard column names, such as "x", "value" and "std"."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence

from fem_pickle.base.errors import InputError, suggest_name
from fem_pickle.io.tables.text import Row
from fem_pickle.io.tables.units import is_depth, without_unit

_CONDUCTIVITIES = ["k", "conductivity", "hydraulicconductivity", "transmissivity", "ksat", "kh"]
_LOGARITHMS = [
    prefix + name for prefix in ("log", "ln", "log10", "lg") for name in (*_CONDUCTIVITIES, "t")
]
_HEADS = (
    "u h head heads hydraulichead piezometrichead piezometriclevel waterlevel waterlevelelevation "
    "watertable watertableelevation groundwaterlevel groundwaterelevation gwl observedhead "
    "measuredhead"
)
_DEVIATIONS = "std sd stdev stddev sigma standarddeviation standarderror stderr uncertainty"
_ELAPSED = ("time", "elapsedtime", "elapsed")
_DURATIONS = "s h d sec secs seconds min mins minutes hr hrs hours days"

# For each name: its usual headers, then looser ones that count only if none of those is there.
# "Depth", "elevation" and "pumping rate" are left out: their datum or sign is not the model's.
_ALIASES = {
    "x": ("easting eastings east xcoord xcoordinate coordx utmx xutm utme utmeasting", ""),
    "y": ("northing northings north ycoord ycoordinate coordy utmy yutm utmn utmnorthing", ""),
    "z": ("zcoord zcoordinate coordz", ""),
    "value": ("values", "observed observation measured measurement reading"),
    "std": (_DEVIATIONS, "measurementerror"),
    "unit": ("units", "uom unitofmeasure resultunit valueunit measureunit"),
    "name": ("wellname", "well wellid borehole boreholeid station site sample sampleid label id"),
    "kind": ("", "type bc bctype boundarytype condition"),
    "rate": ("", "q flowrate inflow"),
    "level": ("stage riverstage riverlevel", "waterlevel head"),
    "conductance": ("", "cond"),
    "log_k": ("lnk", ""),
    "u": (_HEADS, ""),
    "layer": ("lay modellayer", ""),
    "row": ("modelrow", ""),
    "column": ("col modelcolumn", ""),
    "cell": ("icell2d cell2d", ""),
    "time": (
        " ".join(a + b for a in _ELAPSED for b in ("", *_DURATIONS.split())),
        " ".join(["t", *("t" + each for each in _DURATIONS.split()), *_DURATIONS.split()[3:]]),
    ),
}
_VALUE_ALIASES = {
    "u": (_HEADS, "level wl"),
    "start": (_HEADS + " start", "level"),
    "bottom": ("bottom base", ""),
    "top": ("top", ""),
    "storage": ("storage storativity", "s ss"),
    "specific_yield": ("specificyield", "sy"),
    "drawdown": ("drawdown drawdowns", "s dd"),
    "series": ("rate level stage head recharge flux flow inflow", "q"),
    "log_k": (" ".join(_CONDUCTIVITIES + _LOGARITHMS), "t"),
}

_LENGTH = r"(?:[mck]?m|ft|feet|met(?:er|re)s?)"
_UNIT = rf"{_LENGTH}(?:\^?[23])?(?:(?:/|_|[ _]per[ _])(?:s|sec|min|h|d|day|yr))?(?:[ _]?am?sl)?"
_TRAILING_UNIT = re.compile(rf"(?:[\s_,/]+(?:in[ _])?{_UNIT}|\s*(?:\([^()]*\)|\[[^\[\]]*\]))$")


def _fold(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().strip()


def _key(text: str) -> str:
    """Reduce a text to its letters and digits in lower case, for comparison."""
    return "".join(filter(str.isalnum, _fold(text)))


def _keys(header: str) -> Iterator[str]:
    """Yield the keys of a header: first whole, then with each trailing unit removed."""
    text, count = _fold(header[:200]), 1
    while count and text:
        yield _key(text)
        text, count = _TRAILING_UNIT.subn("", text)
    if (bare := without_unit(header)) != header:
        yield _key(bare)


class ColumnFinder:
    """A finder locates the wanted columns, by the user's `columns` or by their usual names.

    The arguments are those of `read_table`.
    """

    def __init__(
        self,
        required: Sequence[str],
        optional: Sequence[str],
        quantity: str | None,
        columns: Mapping[str, str],
        lenient_texts: Sequence[str] = (),
    ) -> None:
        self.names, self.lenient_texts = [*required, *optional, *lenient_texts], lenient_texts
        self.required = [name for name in self.names if name in required or name in columns]
        self.columns = columns
        self._usual: dict[str, tuple[str, int]] = {}  # key -> name and rank, the lowest winning
        for name in self.names:
            if name not in columns:
                for rank, aliases in enumerate(_ranked_aliases(name, quantity)):
                    for alias in aliases:
                        self._usual.setdefault(alias, (name, rank))
        self._usual |= {_key(name): (name, 0) for name in self.names if name not in columns}

    def matches(self, header: Row) -> dict[str, list[int]]:
        """Return the indices of the best-matching columns for each name that is found."""
        found = {name: _named(header, wanted) for name, wanted in self.columns.items()}
        taken = {index for indices in found.values() for index in indices}
        ranked: dict[str, dict[int, list[int]]] = {}
        for index, cell in enumerate(header):
            match = next((self._usual[key] for key in _keys(cell) if key in self._usual), None)
            if match and index not in taken and not (match[0] != "name" and is_depth(cell)):
                ranked.setdefault(match[0], {}).setdefault(match[1], []).append(index)
        found |= {name: ranks[min(ranks)] for name, ranks in ranked.items()}
        return {name: indices for name, indices in found.items() if indices}

    def score(self, header: Row) -> int:
        """Return how many of the required columns a row names."""
        return len(self.matches(header).keys() & self.required)

    def locate(self, place: str, header: Row) -> dict[str, int]:
        """Return each column's index, or refuse a missing or an ambiguous one.

        `place` names the file and the row in messages.
        """
        found = self.matches(header)
        for name in self.required:
            if name not in found:
                raise InputError(f"{place}: {self._describe_missing(name, header, found)}")
        for name, indices in found.items():
            if len(indices) > 1 and name in self.lenient_texts:
                # A unit follows the value that it belongs to.
                value = found.get("value", found.get("rate", [0]))[0]
                indices.sort(key=lambda index: index < value)
            elif len(indices) > 1:
                rivals = [header[index].strip() for index in indices]
                listed = " and ".join(f"'{header[i].strip()}' (column {i + 1})" for i in indices)
                choice = f'Choose with columns = {{ {name} = "{rivals[0]}" }}'
                remedy = choice if len(set(rivals)) == len(rivals) else "Rename or delete one"
                raise InputError(f"{place}: {listed} could each be {name}. {remedy}.")
        indices_by_name = {name: found[name][0] for name in self.names if name in found}
        if len(set(indices_by_name.values())) < len(indices_by_name):
            raise InputError(f"{place}: `columns` gives one column two roles. Give each its own.")
        return indices_by_name

    def _describe_missing(self, name: str, header: Row, found: dict[str, list[int]]) -> str:
        """Return the message for a required column that is missing, with a remedy."""
        written = [cell.strip()[:40] for cell in header[:30] if cell.strip()]
        if name in self.columns:
            wanted = self.columns[name]
            return f"there is no column '{wanted}' for {name}. {suggest_name(wanted, written)}"
        used = {header[index].strip() for indices in found.values() for index in indices}
        spare = [cell for cell in written if cell not in used]
        caution = ""
        if name in ("x", "y") and any(_key(cell).startswith(("lon", "lat")) for cell in spare):
            caution = " Longitude and latitude must be projected to the mesh's coordinates."
            spare = []
        elif name in ("value", "level", "z") and (depth := next(filter(is_depth, spare), None)):
            return (
                f"no column for {name} among {', '.join(map(repr, written))}. '{depth}' is a "
                "depth, and a depth must be converted to an elevation: subtract it from that of "
                f"its measuring point, and call the result '{name}'. If another column is meant, "
                f'name it with columns = {{ {name} = "its header" }}.'
            )
        example = spare[0] if len(spare) == 1 else "its header"
        return (
            f"no column for {name} among {', '.join(map(repr, written))}. Call one '{name}', "
            f'or name it with columns = {{ {name} = "{example}" }}.{caution}'
        )


def _ranked_aliases(name: str, quantity: str | None) -> list[list[str]]:
    """Return the headers that may stand for a name, in groups from the best to the worst."""
    usual, loose = (text.split() for text in _ALIASES.get(name, ("", "")))
    usual_values, loose_values = (t.split() for t in _VALUE_ALIASES.get(quantity or "", ("", "")))
    if name == "value":
        return [usual + usual_values, loose + loose_values]
    if name == "std":
        for value in ("value", *usual_values):
            usual += [value + "std", value + "sd", "std" + value, "sd" + value]
    if name in ("name", "unit"):  # These only label a row, so the likeliest of several will do.
        return [[], *([alias] for alias in usual + loose)]
    return [usual, loose]


def _named(header: Row, wanted: str) -> list[int]:
    """Return the columns with the user's header: exactly, or ignoring case, spaces and unit."""
    key = _key(wanted)
    return (
        [index for index, cell in enumerate(header) if cell.strip() == wanted.strip()]
        or [index for index, cell in enumerate(header) if key and _key(cell) == key]
        or [index for index, cell in enumerate(header) if key and key in _keys(cell)]
    )
