"""Parse what a column header says of its numbers: their unit, their logarithm, or a depth."""

import re
import unicodedata
from collections import Counter
from functools import lru_cache

from fem_pickle.base.units import SYMBOLS, Unit, measure_of

_DATUM = r"a?m?sl|ahd|aod|od|nh?n|nap|ngf|navd|ngvd|snm|npm|ü|b(?:gs|gl|toc|lsd?|mp)"
_SHORTHANDS = {
    r"gp([mhd])": r"gal/\1",
    r"igpm": "igal/m",
    r"lp([smhd])": r"l/\1",
    r"mgd": "mgal/d",
    r"mld": "ml/d",
    r"afy": "af/yr",
    r"cf([smd])": r"ft3/\1",
    r"cumecs?": "m3/s",
    r"cm([hd])": r"m3/\1",
    r"(m|cm|mm|ft)p?(day|sec|yr)|(m|cm|ft)p([sd])|(ft)([sd])": r"\1\3\5/\2\4\6",
    r"fp([sd])": r"ft/\1",
    r"ac(?:re)?[-_ .]?f(?:ee|oo)?t": "af",
    r"us[-_ ]?(?:survey[-_ ])?f(?:ee|oo)?t|ft[-_ ]us": "usft",
    r"(?:imp(?:erial)?|uk)[-_ .]*gal(?:lons?)?": "igal",
    r"million[-_ ]gal(?:lons?)?": "mgal",
    r"(?:sq|square)[-_ .]*([a-z]+)": r"\g<1>2",
    r"(?:cu|cubic)[-_ .]+([a-z]+)": r"\g<1>3",
    rf"(m|ft)({_DATUM})": r"\1 \2",
    r"(mm|cm|m|ft)[ _]?(?:h2o|wc)": r"\1",
    r"(m|ft)?[ .]?(?:a[. ]+(?:m[. ]+)?s[. ]+l|a\.[oh]\.d|s\.[nl]\.m)\.?": r"\1 asl",
}
_SHORTHAND = [(re.compile(rf"(?<![a-z])(?:{k})(?![a-z])"), v) for k, v in _SHORTHANDS.items()]
_WORD = re.compile(r"(?P<word>[^\W\d_]+|%)(?:(?:\^|\*\*)?\{?(?P<power>-?[123])(?!\d)\}?)?")
_TIMES = re.compile(r"[\s_.·⋅*-]*")
_PER = re.compile(r"[\s_]*(?:/|per(?![a-z]))[\s_]*")
_ONLY_DATUM = re.compile(rf"[\W_]*(?:(?:{_DATUM}|above|rel)(?![a-z]).*)?")
_MULTIPLE = (
    r"(?<![\d-])(?:1e[-+]?\d+|10(?:\^-?\d\d?|-[1-9])(?![\d-])|[x×*] ?10+|thousands?|millions?)"
)
_DEPTH = re.compile(
    r"below|depth|beneath|abstich|flurabstand|profond|profund|unter.?gok"
    r"|(?<![a-z])(?:(?:m|ft)?b\.?(?:g\.?[sl]?|toc|l\.?s\.?d?|m\.?p|ns)|dtw|dtgw|u\.? ?gok"
    r"|from.(?:the.)?(?:top|toc|ground|surface|land))(?![a-z])"
)


def _spelt_out(header: str) -> str:
    """Return a header in lower case, with shorthands such as "gpm" and "cfs" expanded."""
    text = unicodedata.normalize("NFKC", header[:200]).replace("−", "-")
    text = re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", text).lower().strip()  # headFt
    for pattern, meaning in _SHORTHAND:
        text = pattern.sub(meaning, text)
    return text


@lru_cache(maxsize=4096)
def _find(header: str) -> tuple[Unit | None, str, str]:
    """Return the likeliest unit in a header, or None, and the text before and after it."""
    text = _spelt_out(header)
    words = [each for each in _WORD.finditer(text) if each["word"] in SYMBOLS]
    found, end = [], 0
    for index, first in enumerate(words):
        symbol, before = SYMBOLS[first["word"]], text[: first.start()]
        is_time = measure_of(symbol) == "time"
        is_inverse = before.endswith("1/") or (before and first["power"] == "-1")
        if first.start() < end or (is_time and not is_inverse):
            continue
        powers = Counter({symbol: -1 if is_time else int(first["power"] or 1)})
        end = first.end()
        for word in words[index + 1 :]:
            gap, power = text[end : word.start()], int(word["power"] or 1)
            following = SYMBOLS[word["word"]]
            if following == "m" and measure_of(symbol) == "volume" and len(powers) == 1:
                following = "min"  # as in gpm
            # Time only ever divides here, so "m2_d" is m²/d.
            bare_time = measure_of(following) == "time" and not word["power"]
            divides = _PER.fullmatch(gap) or bare_time or power < 0
            if not divides or not (_PER.fullmatch(gap) or _TIMES.fullmatch(gap)):
                break
            powers[following] -= abs(power)
            end = word.end()
        enclosed = before.rstrip().endswith(("(", "[")) and text[end:].lstrip()[:1] in ")]"
        # Alone, these are more often a preposition, a layer, a measured depth or a label.
        ambiguous = first["word"] in ("in", "l", "md", "bar", "af", *["m"] * (not before))
        if (unit := Unit.of(powers)).powers and (len(powers) > 1 or enclosed or not ambiguous):
            in_brackets = bool(re.search(r"[(\[][^)\]]*$", before))
            found.append(((in_brackets, len(powers), bool(before)), unit, before, text[end:]))
    return max(found, key=lambda each: each[0])[1:] if found else (None, text, "")


def unit_in(header: str) -> Unit | None:
    """Return the unit in a header such as "Head (ft)", "T_m2_per_day" or "ln(K [m s-1])"."""
    return _find(header)[0]


def duration_in(header: str) -> Unit | None:
    """Return the unit of time in a header such as "Time (min)" or "t_s". "m" is not one."""
    words = re.findall(r"[^\W\d_]+", _spelt_out(header))
    found = {SYMBOLS[w] for w in words if w in SYMBOLS and measure_of(SYMBOLS[w]) == "time"}
    return Unit.of({found.pop(): 1}) if len(found) == 1 else None


def has_unknown_unit(header: str) -> bool:
    """Return whether a header seems to state a unit or a multiple that `unit_in` misses."""
    unit, before, after = _find(header)
    if unit is None:
        per_time = any(word in SYMBOLS for word in re.findall(r"[a-z]\d?\s*/\s*([a-z]+)", before))
        return per_time or bool(re.search(r"[ _(\[](?:ms|md|cms)[)\]]?$", before))
    before = re.sub(r"log[ _]?10", "", before)
    return bool(
        re.search(rf"(?:{_MULTIPLE}[\s_*×x(\[]*|(?:[(\[]10+|(?<![\d.])1000+)[\s_]*)$", before)
        or re.search(_MULTIPLE, after)
        or (_PER.match(after) and not _ONLY_DATUM.fullmatch(after))
    )


def without_unit(header: str) -> str:
    """Return a header without any unit and datum at its end."""
    unit, before, after = _find(header)
    if unit is None or not _ONLY_DATUM.fullmatch(after):
        return header
    return re.sub(r"[\W_]+in[\W_]+$", "", before)


def is_unit(cell: str) -> bool:
    """Return whether a cell holds a unit, such as "m", "[m/d]" or "ft NAVD88"."""
    unit, before, _ = _find(f"({cell.strip()})")
    return unit is not None and bool(re.fullmatch(r"[\W_]*(?:1/|(?:ln|lg|log(?:10)?)\W*)?", before))


def is_depth(header: str) -> bool:
    """Return whether a header or a unit names a depth, such as "DTW" or "m bgs"."""
    text = re.sub(r"depth.(?:averaged|mean)|\bat .{0,9}depth", "", _spelt_out(header))
    return bool(_DEPTH.search(text))


def logarithm_in(header: str) -> str | None:
    """Return the logarithm in a header: "ln", "log10", "log" if it has no base, or None."""
    text = _spelt_out(header)
    if re.search(r"log[ _]?10|10[ _]?log|(?<![a-z])lg|base[ _-]?10|decimal log", text):
        return "log10"
    if re.search(r"(?<![a-z])(?:(?:std|sd)?ln|log_?e(?![a-z])|log_k(?![a-z])|natural)", text):
        return "ln"
    return "log" if re.search(r"(?<![a-z])(?:std|sd)?log(?!ge)", text) else None
