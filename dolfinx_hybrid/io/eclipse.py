"""The values of one keyword in an Eclipse property file (.GRDECL, .INC)."""

import re
from dataclasses import dataclass, field

# Keywords whose records edit arrays, and which item of a record names the array that changes.
_EDITS = dict.fromkeys(("ADD", "ADDREG", "EQUALS", "EQUALREG", "MULTIPLY", "MULTIREG"), 0)
_EDITS |= dict.fromkeys(("MINVALUE", "MAXVALUE", "OPERATE", "OPERATER"), 0)
_EDITS |= dict.fromkeys(("COPY", "COPYBOX", "COPYREG"), 1)
_OTHER_FILES = ("INCLUDE", "IMPORT")
# Keywords under which values are for only a part of the grid, and the keywords that end them.
_SCOPES = {"BOX": "ENDBOX", "CARFIN": "ENDFIN", "RADFIN": "ENDFIN", "REFINE": "ENDFIN"}
# These hold numbers, but no property.
_HEADERS = ("SPECGRID", "DIMENS", "MAPAXES", "COORDSYS", "GDORIENT", "PINCH", "MINPV", "GRIDFILE")
_KEYWORD = re.compile(r"\s*([A-Za-z][\w+-]*)(?:\s*$|\s+(?=[-+.\d]))")
_EDIT = re.compile(rf"\s*({'|'.join([*_EDITS, *_OTHER_FILES, 'BOX'])})\b", re.IGNORECASE)
# What a line holds before a comment or a slash, either of which may also stand in quotes.
_DATA = re.compile(r"""((?:'[^']*'|"[^"]*"|[^-/'"]+|-(?!-)|['"])*)(/?)""")


@dataclass
class _Keyword:
    """A keyword's line number, its records up to each slash, and any text after the last."""

    name: str
    line: int
    records: list[str] = field(default_factory=list)
    unclosed: list[str] = field(default_factory=list)

    @property
    def is_property(self) -> bool:
        data = self.records[0] if self.records else "".join(self.unclosed)
        is_special = self.name in (*_EDITS, *_SCOPES, *_HEADERS, *_OTHER_FILES, "TITLE")
        return not is_special and bool(re.match(r"\s*[-+.\d]", data))


def has_keywords(text: str) -> bool:
    """Whether a text without comments starts with a keyword, and has a slash to end its data."""
    return bool(re.match(r"\s*[A-Za-z]\w*\s", text)) and "/" in text


def extract(text: str, wanted: str | None, path: str) -> tuple[str, str]:
    """The keyword's name, and the text of its values, on the lines that they have in the file."""
    keywords = _split(text)
    names = list(dict.fromkeys(keyword.name for keyword in keywords if keyword.is_property))
    if wanted is None and len(names) > 1:
        raise ValueError(f"{path} holds {', '.join(names)}. Name one, as in keyword={names[0]!r}.")
    name = wanted.strip().upper() if wanted is not None else names[0] if names else None
    _refuse_edits(keywords, name, path)
    found = [keyword for keyword in keywords if keyword.name == name]
    if not found:
        raise ValueError(
            f"{path} has no keyword {name or 'with numbers'}. "
            + (f"It has: {', '.join(names)}." if names else "Put # before a heading.")
        )
    first = found[0]
    if len(found) > 1:
        raise ValueError(f"{path} has {name} on lines {first.line} and {found[1].line}. Keep one.")
    if not first.records:
        raise ValueError(
            f"{path}, line {first.line}: {name!r} has no closing /. Is the file complete?"
        )
    if "".join(first.records[1:] + first.unclosed).strip():
        raise ValueError(
            f"{path}, line {first.line}: {name!r} has more data after its closing /. "
            "Remove the / that comes too early, or put -- before a comment."
        )
    return first.name, "\n" * (first.line - 1) + first.records[0]


def _split(text: str) -> list[_Keyword]:
    keywords = [_Keyword("", 0)]
    is_skipping = False
    for number, line in enumerate(text.split("\n"), start=1):
        parts = _DATA.match("" if line.lstrip().startswith(("#", "!", "%")) else line)
        assert parts is not None
        data, slash = parts.groups()
        word = data.strip().upper()
        if is_skipping or word in ("SKIP", "SKIP100", "SKIP300"):
            is_skipping, data, slash = word != "ENDSKIP", "", ""
        current = keywords[-1]
        # An edit is never passed over, even with its record on its line or no end to the last one.
        if (match := _EDIT.match(data)) or (
            (match := _KEYWORD.match(data)) and _starts_keyword(current, match, bool(slash))
        ):
            if word == "END":
                break
            keywords.append(current := _Keyword(match[1].upper(), number))
            data = data[match.end() :]
        current.unclosed.append(data)
        if slash:
            current.records.append("\n".join(current.unclosed))
            current.unclosed = []
    return keywords[1:]


def _starts_keyword(current: _Keyword, match: re.Match[str], has_slash: bool) -> bool:
    """Whether a word at the start of a line is a keyword, and not an item of a record."""
    if match[1].lower() in ("nan", "inf"):
        return False
    if current.name in _EDITS:  # these end with an empty record
        return bool(current.records) and not current.records[-1].strip()
    return match.end() < len(match.string) or not has_slash


def _refuse_edits(keywords: list[_Keyword], name: str | None, path: str) -> None:
    """Refuse a file in which the array's values are not simply those under its keyword."""
    scopes: dict[str, _Keyword] = {}
    for keyword in keywords:
        scopes.pop(keyword.name, None)
        edit = None
        if keyword.name in _SCOPES:
            scopes[_SCOPES[keyword.name]] = keyword
        elif keyword.name in _OTHER_FILES:
            raise ValueError(
                f"{path}, line {keyword.line}: {keyword.name} is not followed, and its file may "
                f"set or change {name or 'the values'}. Read the file that holds the values."
            )
        elif keyword.name in _EDITS:
            item = _EDITS[keyword.name]
            for record in (*keyword.records, " ".join(keyword.unclosed)):
                words = re.sub("['\",]", " ", record).upper().split()
                if name is None or name in words[item : item + 1]:
                    edit = keyword
        elif keyword.name == name and scopes:
            edit = next(iter(scopes.values()))
        if edit is not None:
            raise ValueError(
                f"{path}, line {edit.line}: {edit.name} acts on {name or 'the values'}, and is not "
                f"applied. Export the final values, or remove {edit.name} and do the same in NumPy."
            )
