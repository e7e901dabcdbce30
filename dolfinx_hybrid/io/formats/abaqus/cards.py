"""The keywords of an Abaqus input file, with included files and instances written out."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from dolfinx_hybrid.io.formats.markup import find_companion
from dolfinx_hybrid.io.formats.records import DamagedError, FormatError
from dolfinx_hybrid.io.formats.streams import parse_numbers
from dolfinx_hybrid.io.text import decode, warn_of_open_line

# These make or move nodes and elements.
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "IMPORT")
_INCLUDE = re.compile(r"^\*[ \t]*INCLUDE[ \t]*,.*?=(.*)", re.IGNORECASE | re.MULTILINE)
# A keyword line that ends in a comma goes on, if the next line holds an option.
_KEYWORD = re.compile(r"^\*((?:.*,[ \t]*\n(?=[^*\n]*=))*.*)", re.MULTILINE)
# A last line that needs no line end: blank, a comment, or the end of a block.
_WHOLE_LINE = re.compile(r"\s*(\Z|\*\*|\*\s*END)", re.IGNORECASE)


class Card(NamedTuple):
    """A keyword, its options by their names in upper case, and its data lines."""

    keyword: str
    options: dict[str, str]
    data: str


class Instance(NamedTuple):
    """Cards with numbers and names of their own, and the data lines that place them."""

    cards: list[Card]
    placement: str = ""

    def place(self, points: np.ndarray) -> np.ndarray:
        """Translate the points, and then rotate them about an axis through two points."""
        lines = [line.replace(",", " ") for line in self.placement.split("\n") if line.strip()]
        for values in (parse_numbers(line, "*INSTANCE") for line in lines):
            if len(values) <= 3:
                points = points + np.pad(values, (0, 3 - len(values)))
            elif len(values) != 7:
                raise DamagedError("an *INSTANCE has a rotation that is not seven numbers")
            elif values[6]:
                origin, axis = values[:3], values[3:6] - values[:3]
                turn = Rotation.from_rotvec(values[6] * axis / np.linalg.norm(axis), degrees=True)
                points = origin + turn.apply(points - origin)
        return points


def read_instances(path: Path) -> dict[str, Instance]:
    """The instances by name, and last, under "", all that is outside parts and instances."""
    _, *parts = _KEYWORD.split(_read_text(path, ()))
    model: list[Card] = []
    definitions: dict[str, list[Card]] = {}
    instances: dict[str, Instance] = {}
    cards = model
    for line, data in zip(parts[::2], parts[1::2], strict=True):
        keyword, *pairs = re.findall(r'(?:"[^"]*"|[^,])+', line) or [""]
        keyword = "".join(keyword.upper().split())
        options = {
            key.strip().upper(): value.strip().strip('"')
            for key, _, value in (pair.partition("=") for pair in pairs)
        }
        if keyword in _GENERATORS and (data.strip() or keyword != "SYSTEM"):
            raise FormatError(
                f"it uses *{keyword}, which is not applied. Import it into Abaqus/CAE, and write "
                "it again with every node and element listed."
            )
        if keyword in ("NODE", "ELEMENT") and "INPUT" in options:
            data = _read_text(find_companion(path, options["INPUT"]), ())
        if keyword in ("PART", "INSTANCE", "ASSEMBLY") and cards is not model:
            raise DamagedError(f"an *END PART or *END INSTANCE is missing before a *{keyword}")
        if keyword == "PART":
            cards = definitions[options["NAME"].upper()] = []
        elif keyword == "INSTANCE":
            if options.get("PART", "").upper() not in definitions:
                raise DamagedError(f"the *INSTANCE {options['NAME']} is of a part that it lacks")
            cards = list(definitions[options["PART"].upper()])
            instances[options["NAME"]] = Instance(cards, data)
        elif keyword in ("ENDPART", "ENDINSTANCE"):
            cards = model
        else:
            cards.append(Card(keyword, options, data))
    if cards is not model:
        raise DamagedError("it is cut short, within a *PART or an *INSTANCE")
    keywords = {card.keyword for card in model}
    if "ASSEMBLY" in keywords and "ENDASSEMBLY" not in keywords:
        raise DamagedError("it is cut short, within its *ASSEMBLY")
    instances = instances or {name: Instance(cards) for name, cards in definitions.items()}
    return instances | {"": Instance(model)}


def _read_text(path: Path, parents: tuple[Path, ...]) -> str:
    """The text without comments, and with the files that it includes."""
    if path.resolve() in parents:
        raise DamagedError(f"{path.name} includes itself")
    text = "\n" + decode(path.read_bytes())
    if not _WHOLE_LINE.match(text, text.rfind("\n")):
        warn_of_open_line(path)
    text = re.sub(r"\n[ \t]*\*(\*.*)?", lambda m: "" if m[1] else "\n*", text)

    def include(match: re.Match[str]) -> str:
        return _read_text(
            find_companion(path, match[1].strip().strip('"')), (*parents, path.resolve())
        )

    return _INCLUDE.sub(include, text)
