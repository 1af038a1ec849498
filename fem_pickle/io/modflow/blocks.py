"""Parse and edit a MODFLOW 6 input file as BEGIN ... END blocks of words.

This shows what a file really asks for. FloPy skips unknown keywords and empty PERIOD blocks.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from fem_pickle.base.arrays import Floats
from fem_pickle.base.errors import InputError

_WORD = re.compile(r"""'([^']*)'|"([^"]*)"|([^\s,]+)""")
_COMMENTS = ("#", "!", "//")
_BLOCK = re.compile(r"^[ \t]*(begin|end)[ \t]+(\w+)(.*)$", re.IGNORECASE | re.MULTILINE)
_ARRAY = re.compile(
    r"^[ \t]*(?!(?:constant|internal|open/close|nan|inf)\b)([a-z][^\s,]*)",
    re.IGNORECASE | re.MULTILINE,
)


def spans_of(line: str) -> list[tuple[str, int, int]]:
    """Return (word, start, end) for each word of a line before any comment, without quotes."""
    found = []
    for match in _WORD.finditer(line):
        if (match[3] or "").startswith(_COMMENTS):
            break
        found.append((match[match.lastindex or 0], *match.span()))
    return found


def words_of(line: str) -> list[str]:
    """Return the words of a line before any comment, without quotes."""
    return [word for word, *_ in spans_of(line)]


def row_text(words: Sequence[str]) -> str:
    """Format words as one line of a block, with quotes where they are needed."""
    quoted = (w if re.fullmatch(r"[^\s,'#!]+", w) else f'"{w}"' for w in words)
    return f"  {' '.join(quoted)}\n"


def array_text(values: Floats) -> str:
    """Format one layer as a CONSTANT or an INTERNAL array. Each grid row starts a new line."""
    if np.ptp(values) == 0:
        return f"    CONSTANT {values.flat[0]:.15g}\n"
    lines = (
        row[n : n + 10] for row in np.atleast_2d(values).tolist() for n in range(0, len(row), 10)
    )
    return "    INTERNAL\n" + "".join(f"      {' '.join(f'{v:.15g}' for v in a)}\n" for a in lines)


def arrays_in(text: str) -> dict[str, str]:
    """Return the text of each array in a block, by its name in lower case."""
    marks = list(_ARRAY.finditer(text))
    ends = [*(mark.start() for mark in marks[1:]), len(text)]
    return {m[1].lower(): text[m.start() : end] for m, end in zip(marks, ends, strict=False)}


def text_of(data: bytes) -> str:
    """Decode a file so that bytes that are not UTF-8 survive being written back."""
    return data.decode("utf-8", "surrogateescape").removeprefix("\ufeff")


def read_text(path: Path) -> str:
    """Return the text of a file, or raise an InputError that names it."""
    try:
        return text_of(path.read_bytes())
    except OSError as error:
        raise InputError(
            f"{path} cannot be read ({error.strerror}). Check the name in the file that refers to "
            "it: capitals matter on this system."
        ) from None


def resolve_path(folder: Path, name: str) -> Path:
    """Return the path of a file that a simulation names, relative to the folder of mfsim.nam."""
    return folder / name.replace("\\", "/")


def number_of(word: str) -> float | None:
    """Parse a number as Fortran does, such as 1.5d3. Return None for any other word."""
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([edED][-+]?\d+)?", word):
        return None
    return float(word.lower().replace("d", "e"))


@dataclass(frozen=True, eq=False)
class Block:
    """A block is the text between a BEGIN line and its END line."""

    name: str  # in lower case
    heading: list[str]  # what follows the name, such as a period's number
    text: str
    marks: tuple[int, ...] = ()  # offsets of the start and end of the BEGIN and END lines

    def rows(self) -> Iterator[list[str]]:
        """Yield the words of each line that has any."""
        return filter(None, map(words_of, self.text.splitlines()))


class BlockFile:
    """This is a package file or a name file, parsed into its blocks."""

    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self.path = folder, resolve_path(folder, name)
        self._text = text = read_text(self.path)
        marks = list(_BLOCK.finditer(text))
        self.blocks: list[Block] = []
        for begin, end in zip(marks[::2], [*marks[1::2], None], strict=False):
            if begin[1].lower() != "begin" or end is None or end[1].lower() != "end":
                raise InputError(
                    f"{self.path}, line {text.count('\n', 0, begin.start()) + 1}: the block "
                    f"{begin[2].upper()} lacks its BEGIN or its END. Correct the file."
                )
            body = text[begin.end() : end.start()]
            spans = *begin.span(), *end.span()
            self.blocks.append(Block(begin[2].lower(), words_of(begin[3]), body, spans))

    def rewrite(
        self, edits: Mapping[Block, str | None], end: str = "", options: Sequence[list[str]] = ()
    ) -> None:
        """Write the file with the text of some blocks replaced. An edit of None removes a block.

        Args:
            end: The text of further blocks, which is appended.
            options: Further rows of OPTIONS. A leading AUXILIARY row replaces the file's own.
        """
        text, edits = self._text, dict(edits)
        if options:
            block = next(each for each in self.blocks if each.name == "options")
            dropped = ("auxiliary", "aux") if options[0][0] == "AUXILIARY" else ()
            kept = [row for row in self.rows_in(block) if row[0].lower() not in dropped]
            edits[block] = "\n" + "".join(map(row_text, [*kept, *options]))
        for block in (each for each in reversed(self.blocks) if each in edits):
            before, first, last, after = block.marks
            if (new := edits[block]) is None:
                text = text[:before].rstrip() + text[after:]
            else:
                text = text[:first] + new + text[last:]
        self.path.write_bytes(f"{text.rstrip()}\n{end}".encode("utf-8", "surrogateescape"))

    def rows(self, name: str) -> list[list[str]]:
        """Return the rows of all blocks with this name, each as its words."""
        return [row for block in self.blocks if block.name == name for row in self.rows_in(block)]

    def rows_in(self, block: Block) -> list[list[str]]:
        """Return the rows of a block, from the external text file if it is an OPEN/CLOSE list."""
        rows = list(block.rows())
        if rows and rows[0][0].lower() == "open/close" and len(rows[0]) == 2:
            return list(Block("", [], read_text(resolve_path(self.folder, rows[0][1]))).rows())
        return rows

    @cached_property
    def options(self) -> dict[str, list[str]]:
        """Return the words after each keyword of the OPTIONS block, by keyword in lower case."""
        return {row[0].lower(): row[1:] for row in self.rows("options")}

    def number(self, option: str, default: float) -> float:
        """Return the number that follows an option, or `default` if the option is absent."""
        if option not in self.options:
            return default
        if (value := number_of("".join(self.options[option][:1]))) is None:
            raise InputError(f"{self.path}: {option.upper()} needs a number. Give one.")
        return value

    @cached_property
    def periods(self) -> dict[int, Block]:
        """Return the PERIOD blocks, by period counted from 0."""
        found: dict[int, Block] = {}
        for block in (each for each in self.blocks if each.name == "period"):
            word = "".join(block.heading[:1])
            if not word.isdecimal() or int(word) <= max(found, default=-1) + 1:
                raise InputError(
                    f"{self.path}: BEGIN PERIOD {word} is out of order. Number the blocks upwards "
                    "from 1."
                )
            found[int(word) - 1] = block
        return found
