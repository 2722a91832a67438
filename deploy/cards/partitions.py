"""A Raspberry Pi's boot partition: mounted as a folder, or inside an image, where mtools reaches it without root."""

import lzma
import os
import re
import shutil
import struct
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader
from pathlib import Path
from typing import IO, Protocol

from gridpact.errors import InputError

_SECTOR = 512  # bytes
_CHUNK = 2**20  # bytes copied at a time
# In the master boot record: where the first partition's entry is, and the types that mean FAT.
_FIRST_PARTITION = 446
_FAT_TYPES = 0x01, 0x04, 0x06, 0x0B, 0x0C, 0x0E


class Partition(Protocol):
    def names(self) -> set[str]:
        """What is in its top folder, in lower case."""

    def read(self, name: str) -> bytes: ...

    def free_bytes(self) -> int: ...

    def used_bytes(self, folder: str) -> int: ...

    def remove(self, folder: str) -> None: ...

    def put(self, source: Path, folder: str = "") -> None:
        """Copy a file, or a folder with all that it holds."""


class Mounted:
    def __init__(self, path: Path) -> None:
        self._path = path

    def names(self) -> set[str]:
        return {path.name.lower() for path in self._path.iterdir()}

    def read(self, name: str) -> bytes:
        return (self._path / name).read_bytes()

    def free_bytes(self) -> int:
        return shutil.disk_usage(self._path).free

    def used_bytes(self, folder: str) -> int:
        return sum(path.stat().st_size for path in (self._path / folder).rglob("*") if path.is_file())

    def remove(self, folder: str) -> None:
        shutil.rmtree(self._path / folder)

    def put(self, source: Path, folder: str = "") -> None:
        copy = self._path / folder / source.name
        if source.is_dir():
            copy.mkdir()
            for each in source.iterdir():
                self.put(each, f"{folder}/{source.name}".lstrip("/"))
            return
        # It is on the card before this returns, since people pull cards out.
        draft = copy.with_name(f"{copy.name}.new")
        with draft.open("wb") as file:
            file.write(source.read_bytes())
            file.flush()
            os.fsync(file.fileno())
        draft.replace(copy)


class InImage:
    def __init__(self, image: Path, offset: int) -> None:
        self._image, self._offset = image, offset

    def names(self) -> set[str]:
        return {
            line.removeprefix("::/").rstrip("/").lower() for line in self._text("mdir", "-a", "-b", "::").splitlines()
        }

    def read(self, name: str) -> bytes:
        return self._run("mtype", f"::{name}")

    def free_bytes(self) -> int:
        return _bytes_in(self._text("mdir", "::"), "bytes free")

    def used_bytes(self, folder: str) -> int:
        return _bytes_in(self._text("mdir", "-s", f"::{folder}").rpartition("files")[2], "bytes\n")

    def remove(self, folder: str) -> None:
        self._run("mdeltree", f"::{folder}")

    def put(self, source: Path, folder: str = "") -> None:
        self._run("mcopy", "-s", "-o", "-Q", str(source.absolute()), f"::/{folder}")

    def _text(self, *command: str) -> str:
        return self._run(*command).decode(errors="replace")

    def _run(self, tool: str, *arguments: str) -> bytes:
        # The image goes by its descriptor, since mtools reads meaning into some characters of a name.
        with self._image.open("r+b") as image:
            result = subprocess.run(
                [tool, "-i", f"/dev/fd/{image.fileno()}@@{self._offset}", *arguments],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                env=os.environ | {"MTOOLS_SKIP_CHECK": "1", "LC_ALL": "C"},
                pass_fds=[image.fileno()],
                check=False,
            )
        if result.returncode:
            cause = result.stderr.decode(errors="replace").strip().partition("\n")[0]
            raise InputError(f"its boot partition cannot be used ({cause}); give a Raspberry Pi OS image")
        return result.stdout


@contextmanager
def image_copy(source: Path, draft: Path, *, whole: bool) -> Iterator[InImage]:
    """Copy an image as far as its boot partition and, if that is then edited without error, the rest."""
    if not shutil.which("mcopy"):
        raise InputError("editing an image needs mtools; install that package, or give a mounted boot partition")
    try:
        with source.open("rb") as raw, os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as copy:
            image = _unpacked(raw)
            first = image.read(_SECTOR)
            offset, size = _boot_partition(first)
            copy.write(first)
            if _copy(image, copy, offset + size - _SECTOR) < offset + size - _SECTOR:
                raise EOFError("it ends inside its boot partition")
            yield InImage(draft, offset)
            if whole:
                _copy(image, copy, 2**62)
    except (lzma.LZMAError, EOFError) as error:
        raise InputError(f"is damaged or cut short ({error}); download it again") from None


def _unpacked(raw: BufferedReader) -> IO[bytes]:
    return lzma.LZMAFile(raw) if raw.peek(6).startswith(b"\xfd7zXZ\0") else raw


def _boot_partition(sector: bytes) -> tuple[int, int]:
    if sector[510:] == b"\x55\xaa":
        kind, start, count = struct.unpack_from("<4xB3xII", sector, _FIRST_PARTITION)
        if kind in _FAT_TYPES and start and count:
            return start * _SECTOR, count * _SECTOR
    raise InputError("is not a Raspberry Pi image: it has no FAT boot partition; give an .img or .img.xz")


def _copy(source: IO[bytes], copy: IO[bytes], most: int) -> int:
    """Most of an image is zeros, which are left as holes."""
    done = 0
    while done < most and (chunk := source.read(min(_CHUNK, most - done))):
        if chunk.count(0) == len(chunk):
            copy.seek(len(chunk), os.SEEK_CUR)
        else:
            copy.write(chunk)
        done += len(chunk)
    copy.truncate()
    copy.flush()
    return done


def _bytes_in(listing: str, label: str) -> int:
    """mdir groups digits with spaces."""
    found = re.search(rf"([\d ]+){label}", listing)
    return int(found[1].replace(" ", "") or 0) if found else 0
