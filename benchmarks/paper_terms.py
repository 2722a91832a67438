"""New sites plan and share. The figures of the paper's market by itself are taken without either."""

import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import tomli_w


@contextmanager
def on_paper_terms(site: Path) -> Iterator[Path]:
    """A copy of a site file beside it, with the default market and controller."""
    data, copy = tomllib.loads(site.read_text()), site.with_name("paper-terms.toml")
    with copy.open("x") as file:
        file.write(tomli_w.dumps(data | {"market": {}, "control": {}}))
    try:
        yield copy
    finally:
        copy.unlink()
