"""Comparing what a release printed with what today's code prints. Today's may add fields, and do nothing else."""

import math


def changes(old, new, place=""):
    """Yield each place where a value of the old document is gone or different."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            yield from changes(value, new[key], f"{place}.{key}") if key in new else [f"{place}.{key} is gone"]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for number, pair in enumerate(zip(old, new, strict=True)):
            yield from changes(*pair, f"{place}[{number}]")
    elif old != new and not (isinstance(old, float) and isinstance(new, float) and math.isclose(old, new)):
        yield f"{place} was {str(old)[:80]} and is {str(new)[:80]}"


def fields(document, place=""):
    """Return each field's path with the kind of its value. A null may become anything."""
    if isinstance(document, dict):
        own = {f"{place}.{key}" for key in document}
        return own.union(*(fields(value, f"{place}.{key}") for key, value in document.items()))
    if isinstance(document, list):
        return {f"{place}: list"}.union(*(fields(each, f"{place}[]") for each in document))
    kind = {bool: "flag", int: "number", float: "number", str: "text"}.get(type(document))
    return {f"{place}: {kind}"} if kind else set()
