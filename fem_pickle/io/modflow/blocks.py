"""A MODFLOW 6 file as blocks of words, to see what it asks for before FloPy loads it.

FloPy passes over words that it does not know, and over a period block that is empty.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from fem_pickle.base.errors import InputError

_WORD = re.compile(r"""'([^']*)'|"([^"]*)"|([^\s,]+)""")
_COMMENTS = ("#", "!", "//")
_BLOCK = re.compile(r"^[ \t]*(begin|end)[ \t]+(\w+)(.*)$", re.IGNORECASE | re.MULTILINE)


def words_of(line: str) -> list[str]:
    """Up to any comment, and without quotes."""
    found = []
    for match in _WORD.finditer(line):
        if (match[3] or "").startswith(_COMMENTS):
            break
        found.append(match[match.lastindex or 0])
    return found


def read_text(path: Path) -> str:
    """Any bytes survive being written back by `write_text`."""
    try:
        return path.read_bytes().decode("utf-8", "surrogateescape")
    except OSError as error:
        raise InputError(
            f"{path} cannot be read ({error.strerror}). Check the name in the file that refers to "
            "it: capitals matter on this system."
        ) from None


def write_text(path: Path, text: str) -> None:
    path.write_bytes(text.encode("utf-8", "surrogateescape"))


def located(folder: Path, name: str) -> Path:
    """A file that a simulation names. All are relative to the folder of mfsim.nam."""
    return folder / name.replace("\\", "/")


def number_of(word: str) -> float | None:
    """As Fortran reads it, or None for a name."""
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([edED][-+]?\d+)?", word):
        return None
    return float(word.lower().replace("d", "e"))


@dataclass(frozen=True)
class Block:
    name: str  # in lower case
    heading: list[str]  # what follows the name, such as a period's number
    text: str

    def rows(self) -> Iterator[list[str]]:
        return filter(None, map(words_of, self.text.splitlines()))


class BlockFile:
    """A package or a name file."""

    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self.path = folder, located(folder, name)
        text = read_text(self.path)
        marks = list(_BLOCK.finditer(text))
        self.blocks: list[Block] = []
        for begin, end in zip(marks[::2], [*marks[1::2], None], strict=False):
            if begin[1].lower() != "begin" or end is None or end[1].lower() != "end":
                raise InputError(
                    f"{self.path}, line {text.count('\n', 0, begin.start()) + 1}: the block "
                    f"{begin[2].upper()} lacks its BEGIN or its END. Correct the file."
                )
            body = text[begin.end() : end.start()]
            self.blocks.append(Block(begin[2].lower(), words_of(begin[3]), body))

    def rows(self, name: str) -> list[list[str]]:
        """Of all blocks with this name."""
        return [row for block in self.blocks if block.name == name for row in self.rows_in(block)]

    def rows_in(self, block: Block) -> list[list[str]]:
        """With a list that is kept in another text file put in its place."""
        rows = list(block.rows())
        if rows and rows[0][0].lower() == "open/close" and len(rows[0]) == 2:
            return list(Block("", [], read_text(located(self.folder, rows[0][1]))).rows())
        return rows

    @cached_property
    def options(self) -> dict[str, list[str]]:
        """The words after each keyword, which is in lower case."""
        return {row[0].lower(): row[1:] for row in self.rows("options")}

    def number(self, option: str, default: float) -> float:
        if option not in self.options:
            return default
        if (value := number_of("".join(self.options[option][:1]))) is None:
            raise InputError(f"{self.path}: {option.upper()} needs a number. Give one.")
        return value

    @cached_property
    def periods(self) -> dict[int, Block]:
        """By their numbers from 0."""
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
