"""Opening a file, and naming it in whatever goes wrong."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gridpact.errors import InputError
from gridpact.files import read_bytes
from gridpact.inputs.hints import Ambiguous


@contextmanager
def opened(path: Path, *, in_a_site: bool) -> Iterator[bytes]:
    data = read_bytes(path)
    with naming(path, in_a_site=in_a_site):
        yield data


@contextmanager
def naming(path: Path, *, in_a_site: bool) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(f"{path}: needs more memory than there is; split it") from None
    except InputError as error:
        raise InputError(
            f"{path}: {error.in_a_site if in_a_site and isinstance(error, Ambiguous) else error}"
        ) from None
