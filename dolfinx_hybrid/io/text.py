"""Text as editors and spreadsheets save it."""

import codecs
import logging
from pathlib import Path

logger = logging.getLogger("dolfinx_hybrid")


def to_utf8(data: bytes) -> bytes:
    """Recode UTF-16 and UTF-32, and drop a byte-order mark. All other bytes stay as they are."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        return data.removeprefix(codecs.BOM_UTF8)
    return data.decode(encoding, errors="replace").encode()


def decode(data: bytes) -> str:
    """The text, with Unix line ends. What is not Unicode is taken for Windows' Western code page.

    Only names and comments can depend on the code page.
    """
    data = to_utf8(data)
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    # Joined files hold several byte-order marks, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\x1a", "")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def warn_of_open_line(path: Path) -> None:
    """For data that stop in mid-line: with no end mark, a cut number looks like a whole one."""
    logger.warning(
        "%s: its last line has no line end. Check that it is not cut short, and then add one.",
        path.name,
    )
