"""A disk cache of built files that needs no lock.

An entry is built in a private folder and renamed into place whole, so a killed or failed build
blocks nothing, and racing builds agree. Checksums catch entries that were damaged later.
"""

import atexit
import functools
import hashlib
import json
import os
import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

_CHECKSUMS = "checksums.json"
_ABANDONED_AFTER_SECONDS = 24 * 3600


def digest(*parts: object) -> str:
    """A name for an entry that depends on these."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def cached_folder(root: Path, name: str, build: Callable[[Path], object]) -> Path:
    """The folder that holds what `build` writes, built only if the name has no sound entry.

    Where the cache cannot be written, the entry lives in a temporary folder of this process.
    """
    if _is_sound(root / name):
        return root / name
    try:
        return _publish(root / name, build)
    except OSError:
        spare = _spare_root() / name
        return spare if _is_sound(spare) else _publish(spare, build)


def sound_entries(root: Path, pattern: str) -> list[Path]:
    """The undamaged entries whose names match a glob pattern."""
    return sorted(filter(_is_sound, root.glob(pattern)))


def read_entry(entry: Path) -> dict[str, bytes]:
    """The files that its build wrote, by name."""
    names = json.loads((entry / _CHECKSUMS).read_bytes())
    return {name: (entry / name).read_bytes() for name in names}


@functools.cache
def _spare_root() -> Path:
    path = tempfile.mkdtemp(prefix="dolfinx-hybrid-")
    atexit.register(shutil.rmtree, path, ignore_errors=True)
    return Path(path)


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _is_sound(entry: Path) -> bool:
    try:
        checksums = json.loads((entry / _CHECKSUMS).read_bytes())
        return bool(checksums) and all(_checksum(entry / n) == c for n, c in checksums.items())
    except (OSError, ValueError, AttributeError):
        return False


def _publish(entry: Path, build: Callable[[Path], object]) -> Path:
    entry.parent.mkdir(parents=True, exist_ok=True)
    _remove_abandoned(entry.parent)
    with tempfile.TemporaryDirectory(
        prefix="build-", dir=entry.parent, ignore_cleanup_errors=True
    ) as private:
        draft = Path(private, "draft")
        draft.mkdir()
        build(draft)
        checksums = {path.name: _checksum(path) for path in draft.iterdir() if path.is_file()}
        (draft / _CHECKSUMS).write_text(json.dumps(checksums))
        try:
            if os.path.lexists(entry) and not _is_sound(entry):
                entry.rename(Path(private, "damaged"))
            draft.rename(entry)
        except OSError:
            if not _is_sound(entry):  # else another process was faster
                raise
    return entry


def _remove_abandoned(root: Path) -> None:
    for path in root.glob("build-*"):
        try:
            if time.time() - path.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                shutil.rmtree(path)
        except OSError:
            continue  # its builder has just finished, or it is another user's
