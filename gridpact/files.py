"""Reading users' files in whatever encoding their editor chose, and writing files whole."""

import codecs
import json
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from gridpact.errors import InputError
from gridpact.schema import M, parse, repeated

MAX_FILE_MB = 128
# Of JSON or TOML. Each takes a hundred bytes or more once it is read, however short it is in the file.
MAX_TABLES = 2_000_000
MAX_VALUES = 8_000_000
# Reading a dotted key takes memory by the square of its parts.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.){0,200}+"|'[^'\n]{0,200}+')[ \t]*+){32}""")


def read_bytes(path: Path) -> bytes:
    limit = MAX_FILE_MB * 2**20
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > limit or len(data := file.read(limit + 1)) > limit
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path") from None
    except ValueError:
        raise InputError(f"{path}: is not a possible file name; check the path") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); give a readable file") from None

    if too_large:
        raise InputError(f"{path}: is larger than {MAX_FILE_MB} MB; split it or leave some out")
    return data


def decode(data: bytes) -> str:
    """Return the text with plain line ends and no byte-order mark."""
    head = data[:400]
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32", errors="replace")
    elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", errors="replace")
    elif head.count(0) > len(head) / 4:
        little = head[1::2].count(0) > head[::2].count(0)
        text = data.decode("utf-16-le" if little else "utf-16-be", errors="replace")
    else:
        try:
            text = data.decode()
        except UnicodeDecodeError:
            text = data.decode(errors="replace")
            # UTF-8 with a stray byte still has whole characters; a legacy code page has next to none.
            if len(text) - len(text.encode("ascii", "ignore")) <= 2 * text.count("\ufffd"):
                text = data.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path) -> str:
    return decode(read_bytes(path))


def read_toml(path: Path, model: type[M]) -> M:
    return parse(model, load_toml(path), source=str(path))


def load_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    _refuse_too_much(text, str(path))
    try:
        if _DEEP_KEY.search(text):
            raise RecursionError
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply; flatten it") from None
    except ValueError as error:
        raise InputError(f"{path}: is not valid TOML: {error}; correct that place") from None


def read_json(path: Path, model: type[M]) -> M:
    return parse(model, parse_json(read_text(path), source=str(path)), source=str(path))


def parse_json(text: str, *, source: str) -> Any:
    _refuse_too_much(text, source)
    try:
        return json.loads(text, object_pairs_hook=_table)
    except RecursionError:
        raise InputError(f"{source}: is nested too deeply; flatten it") from None
    except ValueError as error:
        raise InputError(f"{source}: is not valid JSON: {error}; correct that place") from None


def write_file(path: Path, content: str | bytes, *, private: bool = False, durable: bool = False) -> None:
    """Replace a file in one step, so that nobody reads half of it."""
    draft = path.with_name(f".{path.name}.new")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.unlink(missing_ok=True)
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if private else 0o666), "wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another place") from None


def new_folder(path: Path) -> None:
    """Make a folder for output, without ever writing over an earlier one."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        is_empty = not any(path.iterdir())
    except OSError as error:
        raise InputError(f"{path}: cannot be made ({error.strerror}); choose another place") from None
    if not is_empty:
        raise InputError(f"{path}: is not empty; name a new folder, or remove this one")


def _refuse_too_much(text: str, source: str) -> None:
    if text.count("{") + text.count("[") > MAX_TABLES or text.count(",") > MAX_VALUES:
        raise InputError(f"{source}: has over {MAX_TABLES:,} tables and lists, or {MAX_VALUES:,} values; split it")


def _table(items: list[tuple[str, Any]]) -> dict[str, Any]:
    table = dict(items)
    if len(table) < len(items):
        raise ValueError(f'the key "{next(repeated(key for key, _ in items))}" is given twice')
    return table
