"""What a device was set to before the node took hold of it. A file keeps it, to be put back after a crash."""

from contextlib import suppress
from pathlib import Path

from gridpact.errors import InputError
from gridpact.files import write_file


class Found:
    def __init__(self, path: Path | None) -> None:
        self._path = path
        self.value: float | None = None  # while the node holds the device
        self.is_first_start = not (path and path.exists())
        with suppress(OSError, ValueError):
            self.value = float(path.read_text()) if path else None

    def keep(self, value: float | None) -> None:
        if value != self.value or self.is_first_start:
            self.value, self.is_first_start = value, False
            # A full disk must not keep a device from being let go.
            with suppress(InputError):
                if self._path:
                    write_file(self._path, "" if value is None else f"{value}\n")
