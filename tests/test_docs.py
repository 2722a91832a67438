"""The manual points only at things that exist."""

import re

import pytest

from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FOLDERS = "gridpact|gridpact_cli|pcc_node|der_node|load_node|broker|deploy|testbed|tests|benchmarks"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_and_every_path_leads_somewhere(page):
    text = page.read_text()
    for file, anchor in re.findall(r"\]\(([^)#:]*)#?([\w-]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{file}#{anchor}"
    for path in re.findall(rf"`((?:{FOLDERS})/[\w/]*(?:\.py|\.toml|\.txt|/))`", text):
        assert "/v1/" in path or (ROOT / path).exists(), path


def test_each_file_in_the_map_of_the_code_is_where_its_row_says():
    rows = re.findall(r"^\| .* \| (`.*/`) \| (.*) \|$", (ROOT / "README.md").read_text(), re.MULTILINE)
    assert len(rows) > 20
    for folders, files in rows:
        below = [path.as_posix() for folder in re.findall("`(.*?)`", folders) for path in (ROOT / folder).rglob("*")]
        for name in re.findall(r"`([\w/]+(?:\.\w+|/))`", files):
            assert (ROOT / name).exists() or any(path.endswith(f"/{name.rstrip('/')}") for path in below), name
