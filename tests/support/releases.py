"""Wheels of releases that are yet to come."""

import io
import zipfile

from deploy.bundles.software import own_wheel, pack_wheel
from gridpact import __version__


def later_wheel(version, broken=None):
    """Today's code under another number. A `broken` module fails as it loads, and the trader when a market opens."""
    with zipfile.ZipFile(io.BytesIO(own_wheel()[1])) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    info = f"gridpact-{__version__}.dist-info/"
    contents = {name: data for name, data in files.items() if not name.startswith(info)}
    described = {name: files[info + name] for name in ("METADATA", "entry_points.txt")}
    for own, name in (contents, "gridpact/__init__.py"), (described, "METADATA"):
        own[name] = own[name].replace(__version__.encode(), version.encode(), 1)
    if broken == "trader":
        contents["gridpact/member/trader.py"] += b"\nTrader.on_open = lambda *_: 1 / 0\n"
    elif broken:
        contents[f"{broken}/main.py"] = b"raise RuntimeError('broken on purpose')\n"
    return pack_wheel("gridpact", version, contents, described)
