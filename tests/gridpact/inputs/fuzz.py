"""Damages each file of faults/ in seeded ways, and reads it. Only an InputError may come of that.

usage: python fuzz.py SCRATCH-FOLDER FIRST-SEED COUNT
"""

import json
import random
import re
import shutil
import sys
import tempfile
import traceback
import warnings
from contextlib import suppress
from pathlib import Path

from gridpact.errors import InputError
from gridpact.inputs.grids.pandapower.json_file import import_pandapower
from gridpact.inputs.hints import MeterFile, PriceFile
from gridpact.inputs.meter import read_meter
from gridpact.inputs.prices import read_prices
from gridpact.inputs.site_check import check_site

FAULTS = Path(__file__).parent / "faults"
ODD = (
    b"",
    b"0",
    b"-1",
    b"1e999",
    b"9" * 30,
    b"nan",
    b"null",
    b"[]",
    b"{}",
    b'"',
    b";",
    b"\n",
    b"\0",
    b"9999-12-31",
    b"24:60",
)


def damaged(data, chance):
    for _ in range(chance.randint(1, 4)):
        pieces = re.split(chance.choice([rb"(\n)", rb'([,;"<>\n])', rb"(\W)"]), data)
        one, other = (chance.randrange(min(len(pieces), chance.choice([40, 10**9]))) for _ in range(2))
        match chance.randrange(5):
            case 0:
                pieces[one] = chance.choice(ODD)
            case 1:
                pieces[one], pieces[other] = pieces[other], pieces[one]
            case 2:
                pieces[one:one] = pieces[other : other + 8]
            case 3:
                del pieces[min(one, other) + 1 : max(one, other)]
            case _:
                odd = chance.choice(ODD)
                pieces = [odd if each == pieces[one] else each for each in pieces]
        data = b"".join(pieces)
    return data


def read(path, answer):
    if answer["kind"] == "site":
        return check_site(path)
    if answer["kind"] == "pandapower":
        return import_pandapower(path, Path(tempfile.mkdtemp(dir=path.parent)), zone="UTC", transformer=None)
    flags = [flag.removeprefix("--").replace("-", "_") for flag in answer["flags"][::2]]
    hints = {"file": path.name, **dict(zip(flags, answer["flags"][1::2], strict=True))}
    if answer["kind"] == "meter":
        return read_meter(path.parent, MeterFile(**hints), answer["timezone"])
    return read_prices(path.parent, PriceFile(**hints), answer["timezone"])


def main(scratch, first, count):
    warnings.simplefilter("error", RuntimeWarning)
    shutil.copytree(FAULTS / "site-files", scratch / "site-files", dirs_exist_ok=True)
    crashes = 0
    for name, answer in json.loads((FAULTS / "answers.json").read_text()).items():
        for seed in range(first, first + count):
            (path := scratch / name).write_bytes(damaged((FAULTS / name).read_bytes(), random.Random(f"{name}{seed}")))
            try:
                with suppress(InputError):
                    read(path, answer)
            except Exception:
                crashes += 1
                print(name, seed, *traceback.format_exc().splitlines()[-4:], sep=" | ")
    return bool(crashes)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), *map(int, sys.argv[2:])))
