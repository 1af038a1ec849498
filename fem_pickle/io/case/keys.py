"""Parse a case file into validated keys, with error messages that name the key at fault."""

import codecs
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from fem_pickle.base.errors import InputError, suggest_name
from fem_pickle.io.case.schema import FORMS, CaseKeys


def parse_overrides(assignments: Sequence[str]) -> dict[str, Any]:
    """Parse the KEY=VALUE arguments of --set. A value that is not valid TOML stays a string."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not key or not text:
            raise InputError(f"--set {assignment}: write KEY=VALUE, such as pickle.gamma=auto.")
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            overrides[key] = text
    return overrides


def read_keys(path: Path, overrides: Mapping[str, Any]) -> CaseKeys:
    """Return the validated keys of a case file, after setting the dotted keys of `overrides`."""
    content = _read_toml(path)
    for key, value in overrides.items():
        _assign(content, key, value)
    try:
        return CaseKeys.model_validate(content)
    except ValidationError as error:
        faults: dict[str, list[str]] = {}
        # A misspelt key also shows as a missing one; the misspelling is the cause.
        for each in sorted(error.errors(), key=lambda each: each["type"] != "extra_forbidden"):
            key, message = _explain(each)
            faults.setdefault(key, []).append(message)
        lines = [
            f"{path}: {key}{' (as overridden)' if key in overrides else ''}: "
            + "; or ".join(dict.fromkeys(messages))
            for key, messages in faults.items()
        ]
        raise InputError("\n".join(lines[:5])) from None


def _read_toml(path: Path) -> dict[str, Any]:
    """Parse a TOML file that is saved as UTF-8 or UTF-16."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"{path}: cannot read the case file ({error.strerror}). Give the path of a .toml file; "
            "`fem-pickle init DIR` writes an example."
        ) from None
    try:
        is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return tomllib.loads(data.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path}, line {line}: this is not UTF-8 text. Save it as UTF-8."
        ) from None
    except tomllib.TOMLDecodeError as error:
        hint = " Write paths with / and not \\." if b"\\" in data else ""
        raise InputError(f"{path}: not valid TOML: {error}. Correct that line.{hint}") from None


def _assign(content: Any, key: str, value: Any) -> None:
    """Set a dotted key, such as boundary.0.dirichlet, in the parsed TOML `content`.

    A shorthand on the way (a bare file name or number) is first expanded to its table.
    """
    *parents, last = key.split(".")
    try:
        for part in parents:
            if isinstance(content, list):
                content = content[int(part)]
                continue
            if isinstance(content.get(part), str) and part in ("u", "log_k"):
                content[part] = {"file": content[part]}
            if isinstance(content.get(part), int | float) and last in ("value", "std", "factor"):
                content[part] = {"value": content[part]}
            content = content.setdefault(part, {})
        content[int(last) if isinstance(content, list) else last] = value
    except (ValueError, IndexError, TypeError, AttributeError):
        raise InputError(
            f"Cannot set {key}: the case has no such table or entry. Entries of a list count from "
            "0, as in boundary.0.dirichlet."
        ) from None


def _explain(error: Mapping[str, Any]) -> tuple[str, str]:
    """Translate one pydantic error into the dotted key at fault and a message for the user."""
    model: type[BaseModel] | None = CaseKeys
    parts: list[str] = []
    for part in (each for each in error["loc"] if each not in FORMS):
        fields = (
            {field.alias or name: field for name, field in model.model_fields.items()}
            if model
            else {}
        )
        if isinstance(part, int):
            parts.append(str(part))
        elif part in fields:
            parts.append(part)
            model = _model_within(fields[part].annotation)
        elif error["type"] == "extra_forbidden":
            return ".".join(
                [*parts, part]
            ), f"unknown key. {suggest_name(part, fields)}{_misplaced_key_hint(part)}"
        else:
            break
    key, given = ".".join(parts) or "the case", error["input"]
    match error["type"]:
        case "missing":
            return key, "this is missing. Add it."
        case "value_error":
            return key, str(error["ctx"]["error"]) + "."
        case "list_type" if isinstance(given, dict):
            return key, f"write each entry under [[{key}]], with double brackets."
        case "model_type":
            return key, f"write a table of keys under [{key}], not {given!r}."
        case "literal_error" if isinstance(given, str) and "," in error["ctx"]["expected"]:
            valid = error["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
            return key, f"'{given}' is not known. {suggest_name(given, valid)}"
    return key, f"{error['msg'].removeprefix('Input ').removesuffix('.')}, not {given!r}"


def _model_within(annotation: Any) -> type[BaseModel] | None:
    """Return the first pydantic model in a type annotation, such as `list[Model] | None`."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_within, get_args(annotation))), None)


def _misplaced_key_hint(key: str) -> str:
    """Return a hint if an unknown key is a top-level key written below a [table] header."""
    is_plain = key in CaseKeys.model_fields and not _model_within(
        CaseKeys.model_fields[key].annotation
    )
    return f" Put {key} at the top of the file, before any [table]." if is_plain else ""
