"""Run by an installation's own Python, this prints what it offers to programs, as JSON.

surface.py commands          its commands and their parameters
surface.py api               the signatures and attributes of the names in `gridpact.__all__`
surface.py names             each module, with the classes and functions that it defines
surface.py missing FILE      which names of such a list cannot be imported
"""

import dataclasses
import inspect
import io
import json
import pkgutil
import re
import sys
from contextlib import redirect_stdout, suppress
from importlib import import_module
from importlib.metadata import distribution
from pathlib import Path

# The command line's own package is not among them: programs use it by running it.
PACKAGES = "gridpact", "pcc_node", "der_node", "load_node", "broker", "deploy", "testbed"


def commands():
    """Read from the help pages, as a user would."""
    entry_points = distribution("gridpact").entry_points
    (entry,) = entry_points.select(name="gridpact")
    found = {f"{each.group} {each.name}": {} for each in entry_points}

    def help_page(program, *words):
        sys.argv = [*words, "--help"]
        with redirect_stdout(io.StringIO()) as page, suppress(SystemExit):
            program.load()()
        return page.getvalue()

    for node in entry_points.select(group="console_scripts"):
        if node.name != entry.name:
            flags = re.findall(r"(?<![\w-])--[\w-]+", help_page(node, node.name))
            found[f"{node.group} {node.name}"] = dict.fromkeys(flags, True)

    def add(*words):
        sections = dict(re.findall(r"^(\w.*):\n((?:  .*\n)+)", help_page(entry, *words), re.MULTILINE))
        arguments, options = (rows(sections.pop(name, "")) for name in ("Arguments", "Options"))
        inner = rows("".join(sections.values()))

        own = found[" ".join(words)] = {f"argument {place}": parameter(row) for place, row in enumerate(arguments, 1)}
        for row in options:
            own |= dict.fromkeys(re.match(r"--[\w-]+(, --[\w-]+)*", row)[0].split(", "), parameter(row))
        for row in inner:
            add(*words, row.split()[0])

    def rows(section):
        return [" ".join(row.split()) for row in re.split(r"^  (?=\S)", section, flags=re.MULTILINE)[1:]]

    def parameter(row):
        choices = re.findall(r"[<\[]((?:[a-z-]+\|)+[a-z-]+)[>\]]", row)
        return {
            "required": "required]" in row,
            "default": re.findall(r"default: ([^;\]]*)", row),
            "choices": {choice: True for listed in choices for choice in listed.split("|")},
        }

    add("gridpact")
    return found


def api():
    import gridpact

    def parameters(function):
        described = {}
        for position, each in enumerate(inspect.signature(function).parameters.values()):
            described[each.name] = {
                "position": None if each.kind == each.KEYWORD_ONLY else position,
                "required": each.default is each.empty,
                "default": repr(each.default),
            }
        return described

    def describe(value):
        if inspect.isfunction(value):
            return {"parameters": parameters(value)}
        own = [each for each in value.__mro__ if each.__module__.startswith("gridpact")]
        members = {name: member for each in own for name, member in vars(each).items() if not name.startswith("_")}
        described = {name: parameters(each) if inspect.isfunction(each) else {} for name, each in members.items()}
        if hasattr(value, "model_rebuild"):
            value.model_rebuild()
        if dataclasses.is_dataclass(value) or hasattr(value, "model_rebuild"):
            described["parameters"] = parameters(value)
        return described | {"bases": {each.__name__: True for each in value.__mro__ if each.__module__ == "builtins"}}

    return {name: describe(getattr(gridpact, name)) for name in gridpact.__all__}


def names():
    found = {}
    for package in map(import_module, PACKAGES):
        inner = [each.name for each in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")]
        for module in map(import_module, [package.__name__, *(name for name in inner if "__main__" not in name)]):
            found[module.__name__] = [
                name
                for name, value in vars(module).items()
                if callable(value) and getattr(value, "__module__", "") == module.__name__ and not name.startswith("_")
            ]
    return found


def missing(path):
    lost = []
    for name, members in json.loads(Path(path).read_text()).items():
        try:
            module = import_module(name)
        except ImportError:
            lost.append(name)
        else:
            lost += [f"{name}.{member}" for member in members if not hasattr(module, member)]
    return lost


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
