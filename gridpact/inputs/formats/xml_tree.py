"""An XML file as a tree with no namespaces."""

import re
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import XMLParser

from gridpact.errors import InputError
from gridpact.files import decode
from gridpact.inputs.formats.csv_and_xlsx import MAX_NESTING

# Tags and attributes. Ten years of quarter-hours in Green Button have 3.5 million.
_MOST_PARTS = 6_000_000


class _Shallow(TreeBuilder):
    """Drops the namespaces, and refuses deep nesting as soon as it sees it."""

    depth = 0

    def start(self, tag: str, attributes: dict[str, str], /) -> Element:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise InputError(f"is nested more than {MAX_NESTING} deep; it holds no readings or prices")
        return super().start(tag.rpartition("}")[2], attributes)

    def end(self, tag: str, /) -> Element:
        self.depth -= 1
        return super().end(tag.rpartition("}")[2])


def is_xml(data: bytes) -> bool:
    return decode(data[:400]).lstrip().startswith("<")


def xml_tree(text: str) -> Element:
    if text.count("<") + text.count("=") > _MOST_PARTS:
        raise InputError(f"has over {_MOST_PARTS:,} tags and attributes; split it")
    parser = XMLParser(target=_Shallow())
    try:
        # The text is decoded already, whatever its declaration says.
        parser.feed(re.sub(r"\A\s*<\?xml [^>]*>", "", text))
        root: Element = parser.close()
    except DefusedXmlException:
        raise InputError("declares XML entities, which are never expanded; download the file again") from None
    except ParseError as error:
        raise InputError(f"is not valid XML: {error}; download the file again") from None
    return root
