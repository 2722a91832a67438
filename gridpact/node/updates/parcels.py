"""Files that come in chunks, and are known by their SHA-256. A download goes on where it was cut off."""

import base64
import hashlib
import os
from collections.abc import Collection, Iterable
from pathlib import Path

from gridpact.protocol.upkeep import CHUNK_BYTES, Chunk, Fetch, Parcel


def parcel_of(name: str, data: bytes) -> Parcel:
    return Parcel(name=name, digest=hashlib.sha256(data).hexdigest(), size=len(data))


def chunk_of(path: Path, fetch: Fetch) -> Chunk:
    with path.open("rb") as file:
        file.seek(min(fetch.offset, path.stat().st_size))
        data = base64.b64encode(file.read(CHUNK_BYTES)).decode()
    return Chunk(slot=fetch.slot, digest=fetch.digest, offset=fetch.offset, data=data)


class Parcels:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def path(self, digest: str) -> Path:
        return self._folder / digest

    def next_fetch(self, parcels: Iterable[Parcel], slot: int = 0) -> Fetch | None:
        for parcel in parcels:
            if not self.path(parcel.digest).exists():
                part = self._part(parcel.digest)
                return Fetch(slot=slot, digest=parcel.digest, offset=part.stat().st_size if part.exists() else 0)
        return None

    def add(self, chunk: Chunk, parcels: Collection[Parcel]) -> bool:
        """Say whether it was the next one. A file that comes out wrong is fetched again."""
        if not (wanted := self.next_fetch(parcels)) or (chunk.digest, chunk.offset) != (wanted.digest, wanted.offset):
            return False
        try:
            data = base64.b64decode(chunk.data)
        except ValueError:
            return False
        self._folder.mkdir(parents=True, exist_ok=True)
        with (part := self._part(chunk.digest)).open("a+b") as file:
            file.write(data)
            if file.tell() < next(each.size for each in parcels if each.digest == chunk.digest):
                return bool(data)
            file.seek(0)
            is_sound = hashlib.file_digest(file, "sha256").hexdigest() == chunk.digest
            os.fsync(file.fileno())
        if is_sound:
            part.replace(self.path(chunk.digest))
        part.unlink(missing_ok=True)
        return is_sound

    def keep_only(self, parcels: Iterable[Parcel]) -> None:
        digests = {each.digest for each in parcels}
        for path in self._folder.glob("*"):
            if path.stem not in digests:
                path.unlink()

    def _part(self, digest: str) -> Path:
        return self._folder / f"{digest}.part"
