"""A sheet to print for each household, with the address and the token of its page."""

import json
from collections.abc import Mapping
from html import escape
from importlib.resources import files

import segno

from deploy.bundles.fleet import Fleet
from gridpact.files import write_file
from gridpact.member.config import Page

_SHEET = """\
<!doctype html>
<meta charset="utf-8">
<title>{name}</title>
<style>body {{ max-width: 16cm; margin: 2cm auto; font: 13pt/1.4 sans-serif; text-align: center; }}</style>
<h1>{name}</h1>
{code}
<p>{address}<br><big><code>{token}</code></big></p>
{texts}
"""
_LANGUAGES = "en", "de"


def write_sheets(fleet: Fleet, pages: Mapping[str, Page]) -> None:
    folder, static = fleet.folder / "sheets", files("gridpact.member.page") / "static"
    for old in folder.glob("*.html"):
        old.unlink()
    texts = {each: json.loads((static / f"{each}.json").read_text("utf-8"))["sheet"] for each in _LANGUAGES}
    paragraphs = "\n".join(f'<p lang="{language}">{escape(text)}</p>' for language, text in texts.items())

    for name, page in pages.items():
        if page.token:
            customer = fleet.site.customer[name]
            host = customer.host or fleet.usual_host(name)
            address = f"http://{host}/" if ":" in host else f"http://{host}:{page.port}/"
            # A browser sends nothing after the #, so the token is in no log on the way.
            code = segno.make(f"{address}#{page.token}").svg_inline(scale=7)
            fields = {"name": escape(customer.name or name), "address": escape(address), "token": page.token}
            write_file(folder / f"{name}.html", _SHEET.format(code=code, texts=paragraphs, **fields), private=True)
