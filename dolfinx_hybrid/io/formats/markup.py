"""XML files, and the files that they refer to."""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from dolfinx_hybrid.io.formats.records import DamagedError
from dolfinx_hybrid.io.text import decode


def parse_xml(data: bytes) -> Element:
    """The root element, whatever encoding an editor left the file in."""
    try:
        return ElementTree.fromstring(data)
    except (ElementTree.ParseError, ValueError):
        text = re.sub(r"^\s*<\?xml.*?\?>", "", decode(data))
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise DamagedError(f"it is cut short or is not XML ({error})") from error


def find_child(parent: Element, query: str) -> Element:
    """An element that the format requires."""
    child = parent.find(query)
    if child is None:
        raise DamagedError(f"its <{parent.tag}> has no {query}")
    return child


def find_companion(path: Path, name: str) -> Path:
    """The file that `path` refers to by this name."""
    for spelling in (name, name.replace("\\", "/")):
        if (path.parent / spelling).is_file():
            return path.parent / spelling
    raise FileNotFoundError(f"{path} keeps its data in {path.parent / name}: copy that file too.")
