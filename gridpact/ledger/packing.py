"""Large entries are stored packed, at about a sixth of their size. Hashes and signatures cover the text.

"z", the length of the next part in 4 bytes, the JSON deflated with U+0001 for each signature, their 64 bytes each
"""

import re
import zlib
from base64 import b64decode, b64encode

# Characters. A shorter entry would gain little, and stays readable with any tool.
_LEAST = 4096
_MOST_BYTES = 2**30
# 64 bytes in base64, in the one spelling that comes back the same.
_SIGNATURE = re.compile(rb'"([A-Za-z0-9+/]{85}[AQgw]==)')
_MARK = b'"\x01'  # JSON never holds that character as it is


def pack(text: str) -> str | bytes:
    if len(text) < _LEAST:
        return text
    pieces = _SIGNATURE.split(text.encode())
    deflated = zlib.compress(_MARK.join(pieces[::2]), 9)
    return b"".join([b"z", len(deflated).to_bytes(4), deflated, *map(b64decode, pieces[1::2])])


def unpack(stored: str | bytes) -> str:
    """What cannot be unpacked comes back as text that is no entry."""
    if isinstance(stored, str):
        return stored
    if stored.startswith(b"z"):
        end = 5 + int.from_bytes(stored[1:5])
        try:
            first, *rest = zlib.decompressobj().decompress(stored[5:end], _MOST_BYTES).split(_MARK)
            signatures = (b'"' + b64encode(stored[at : at + 64]) for at in range(end, len(stored), 64))
            stored = first + b"".join(map(b"".join, zip(signatures, rest, strict=True)))
        except (zlib.error, ValueError):
            return ""
    return stored.decode(errors="replace")
