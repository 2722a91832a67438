"""Writes a site file that a person can read and edit."""

import json

from pydantic import BaseModel

from gridpact.inputs.recommended import RECOMMENDED_TERMS
from gridpact.site import Site

_TERMS = f"""
{RECOMMENDED_TERMS}
# Prices are per kWh. These are examples: put in your own.
[tariffs.standard]
retail_price = 0.30
feed_in_price = 0.08
"""


def site_text(site: Site, comment: str) -> str:
    """Spell a site's grid and customers, with the recommended terms and one example tariff."""
    parts = [f"# {line}".rstrip() for line in comment.splitlines()]
    parts += ["version = 1", *_pairs(site, {"id", "name", "timezone"}), 'currency = "EUR"', _TERMS]

    parts += ["[grid]", *_pairs(site.grid, set(type(site.grid).model_fields) - {"lines"}), "lines = ["]
    parts += [f"  {_spell(line.model_dump(exclude_none=True))}," for line in site.grid.lines]
    parts += [
        "]",
        "",
        "# A power is a constant, a column of the profile, or several columns with their factors.",
    ]
    for customer in site.customers:
        first = {"id", "name", "bus"}
        rest = set(type(customer).model_fields) - first
        parts += ["[[customers]]", *_pairs(customer, first), *_pairs(customer, rest), ""]
    return "\n".join(parts)


def _pairs(model: BaseModel, keys: set[str]) -> list[str]:
    values = model.model_dump(include=keys, exclude_unset=True, exclude_none=True)
    if isinstance(profile := values.get("profile"), dict) and len(profile) == 1:
        values["profile"] = profile["file"]
    return [f"{key} = {_spell(value)}" for key, value in values.items()]


def _spell(value: object) -> str:
    if isinstance(value, dict):
        pairs = [f"{key if key.isidentifier() else _spell(key)} = {_spell(each)}" for key, each in value.items()]
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list):
        items = list(map(_spell, value))
        return f"[{items[0]}]" if len(items) == 1 else "[\n" + "".join(f"  {item},\n" for item in items) + "]"
    if isinstance(value, float):
        return f"{value:.6g}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
