"""Format the units of a summary for sentences and titles. A case without units gives ""."""

from collections.abc import Mapping
from typing import Any


def after(summary: Mapping[str, Any], quantity: str) -> str:
    """Return a unit to follow a number, such as " m". A difference of log_k has none."""
    unit = (summary.get("units") or {}).get(quantity)
    return f" {unit}" if unit else ""


def in_brackets(summary: Mapping[str, Any], quantity: str) -> str:
    """Return a unit to follow a title, such as " (m)", or " (k in m²/d)" for log_k."""
    is_log = quantity == "log_k"
    unit = after(summary, "k" if is_log else quantity).strip()
    return f" ({'k in ' * is_log}{unit})" if unit else ""


def sentences(summary: Mapping[str, Any]) -> list[str]:
    """Return the sentence that states the units, in a list that is empty if there are none."""
    if not (units := summary.get("units")):
        return []
    return [f"Lengths and u are in {units['u']}, k in {units['k']} and flows in {units['flow']}."]
