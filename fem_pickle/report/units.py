"""The units of a summary, as they follow a number or a title. With none, these are empty."""

from collections.abc import Mapping
from typing import Any


def after(summary: Mapping[str, Any], quantity: str) -> str:
    """Such as " m". A difference of log_k has no unit."""
    unit = (summary.get("units") or {}).get(quantity)
    return f" {unit}" if unit else ""


def in_brackets(summary: Mapping[str, Any], quantity: str) -> str:
    """Such as " (m)", or " (k in m²/d)" for log_k."""
    is_log = quantity == "log_k"
    unit = after(summary, "k" if is_log else quantity).strip()
    return f" ({'k in ' * is_log}{unit})" if unit else ""


def sentences(summary: Mapping[str, Any]) -> list[str]:
    if not (units := summary.get("units")):
        return []
    return [f"Lengths and u are in {units['u']}, k in {units['k']} and flows in {units['flow']}."]
