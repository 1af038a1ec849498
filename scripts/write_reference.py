"""Write docs/reference.md from the docstrings of the public names.

Run it after changing one of them: python scripts/write_reference.py
"""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from mpi4py import MPI

import fem_pickle as fp
from fem_pickle.base.settings import Settings
from fem_pickle.models.problem import Problem

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
OPENING = """\
# API reference

This lists each name of `fem_pickle`, here `fp`, with its arguments. [The Python API](python.md) shows how they work together. `scripts/write_reference.py` writes this page from the docstrings.
"""  # noqa: E501
# Users get objects of these classes, and never make them.
RETURNED = [
    "fem_pickle.api.saved:SavedEstimate",
    "fem_pickle.api.pickle_parts:PickleParts",
    "fem_pickle.api.posterior:Posterior",
    "fem_pickle.api.chains:Chains",
    "fem_pickle.inversion.posterior.predictions:Estimated",
    "fem_pickle.inversion.posterior.predictions:Predicted",
]
# What a user states has further members, which serve the package alone. These are the user's.
STATED_MEMBERS = {
    *("around_wells", "at", "centroids", "field_points", "form", "functionals", "log_k"),
    *("patch_test", "scheme", "simulate", "solve", "space", "values", "with_unexplained"),
}
_SECTIONS = {"Args": "Arguments", "Attributes": "Attributes", "Raises": "Raises"}


def entries() -> Iterator[tuple[str, list[tuple[str, Any]]]]:
    """Yield each public name, with the object itself and then its members, under their titles."""
    public = {name: getattr(fp, name) for name in fp.__all__ if name != "__version__"}
    returned = {each.rpartition(":")[2]: resolve_name(each) for each in RETURNED}
    for name, each in sorted((returned | public).items(), key=lambda pair: pair[0].lower()):
        if name == each.__name__:
            title = f"fp.{name}" if name in public else name
            yield name, [(title, each), *_members(each)]


def _members(kind: Any) -> Iterator[tuple[str, Any]]:
    if not inspect.isclass(kind):
        return
    is_stated = issubclass(kind, Problem | Settings) or ".models." in kind.__module__
    ours = [base for base in kind.__mro__ if base.__module__.startswith("fem_pickle")]
    for name in sorted({name for base in ours for name in vars(base)}):
        member = inspect.getattr_static(kind, name)
        is_code = inspect.isroutine(member) or isinstance(member, property | cached_property)
        is_public = name in STATED_MEMBERS if is_stated else name[0] != "_" or name == "__call__"
        if is_code and is_public:
            yield name, getattr(kind, name)


def docstring(each: Any) -> str:
    """Return an object's docstring, or "" where it has only one that Python or a library made."""
    text = inspect.cleandoc(each.__doc__ or "") if inspect.isclass(each) else inspect.getdoc(each)
    return "" if not text or text.startswith(f"{getattr(each, '__name__', '')}(") else text


def signature(title: str, each: Any) -> str:
    """Return a call with its arguments and their defaults. A property has only its name."""
    is_made = title.startswith("fp.") and each not in (fp.Estimate, fp.InputError, fp.Suggestions)
    if not (is_made or inspect.isfunction(each) or inspect.ismethod(each)):
        return title
    if inspect.isclass(each) and issubclass(each, Settings):
        given = each.model_fields.items()
        parts = [name if f.is_required() else f"{name}={f.default!r}" for name, f in given]
        return f"{title}({', '.join(['*', *parts] if parts else [])})"
    fields = {f.name: f for f in dataclasses.fields(each)} if dataclasses.is_dataclass(each) else {}
    parts = []
    for name, parameter in inspect.signature(each).parameters.items():
        field, default = fields.get(name), parameter.default
        if name == "self" or (field and not field.repr):
            continue
        if field and field.default_factory is not dataclasses.MISSING:
            default = field.default_factory()
        parts += ["*"] * (parameter.kind is parameter.KEYWORD_ONLY and "*" not in parts)
        shown = "MPI.COMM_WORLD" if default is MPI.COMM_WORLD else repr(default)
        name = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(
            parameter.kind, ""
        ) + name
        parts.append(name if default is parameter.empty else f"{name}={shown}")
    return f"{title}({', '.join(parts)})"


def as_markdown(text: str) -> str:
    """Return a docstring with a line for each paragraph, and its sections as lists."""
    blocks = []
    for block in text.split("\n\n"):
        heading, _, body = block.partition(":\n")
        if heading in _SECTIONS:
            items = [
                " ".join(item.split()).split(": ", 1) for item in re.split(r"\n {4}(?=\S)", body)
            ]
            lines = [f"- `{name.replace(', ', '`, `')}`: {_escaped(said)}" for name, said in items]
            blocks += [f"{_SECTIONS[heading]}:", "\n".join(lines)]
        else:
            blocks.append(block if block.startswith("    ") else _escaped(" ".join(block.split())))
    return "\n\n".join(blocks)


def _escaped(text: str) -> str:
    """Escape what Markdown would take for emphasis or a tag, outside of code."""
    return re.sub(r"(`[^`]*`)|([*<])", lambda found: found[1] or f"\\{found[2]}", text)


def page() -> str:
    """Return the text of the whole page."""
    found = dict(entries())
    blocks = [OPENING.strip(), ", ".join(f"[{name}](#{name.lower()})" for name in found)]
    for name, ((title, each), *members) in found.items():
        blocks += [f"## {name}", f"`{signature(title, each)}`", as_markdown(docstring(each))]
        others = [n for n in fp.__all__ if n != name and getattr(fp, n) is each]
        blocks += [f"`fp.{other}` is another name for it." for other in others]
        for title, member in members:
            blocks += [f"### `{signature(title, member)}`", as_markdown(docstring(member))]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
