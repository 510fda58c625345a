"""The folder in which compiled programs wait for later processes.

Each entry is one file, which appears whole by a renaming, so processes need no lock. Loading an
entry runs its code. So both it and its folder must be the user's own, and closed to others' writes.
"""

import contextlib
import hashlib
import os
import stat
import time
import uuid
from pathlib import Path

import jax
import platformdirs

MOST_BYTES = 2**30
_HEAD = b"jaxde program, format 2\n"
_SUFFIX, _DRAFT = ".jaxde", ".jaxde-draft"
_ABANDONED = 3600  # seconds, after which a draft's process is taken to have died
_OFF, _ON = ("0", "off", "false", "no"), ("", "1", "on", "true", "yes")


def _chosen_folder() -> Path | None:
    chosen = os.environ.get("JAXDE_CACHE", "").strip()
    if chosen.lower() in _OFF or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    if chosen.lower() not in _ON:
        return Path(chosen).expanduser().absolute()
    if (theirs := jax.config.values["jax_compilation_cache_dir"]) and "://" not in str(theirs):
        return Path(theirs).expanduser().absolute()
    return platformdirs.user_cache_path("jaxde")


def folder() -> Path | None:
    """Where the cache is; None if it is off. Within a folder that others share, it has its own."""
    chosen = _chosen_folder()
    return chosen / f"jaxde-{os.geteuid()}" if chosen and is_unsafe(chosen) else chosen


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows keeps a user's own folders private
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def is_unsafe(place: Path) -> bool:
    """Whether the folder is another's, or others can write to it."""
    return os.path.exists(place) and not _is_private(place.stat())


def _seal(key: str, data: bytes) -> bytes:
    return _HEAD + hashlib.sha256(key.encode() + data).digest()


def read(place: Path, key: str) -> bytes | None:
    """An entry, if it is there, whole and safe."""
    path = place / f"{key}{_SUFFIX}"
    try:
        if is_unsafe(place) or not path.is_file():
            return None
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            seal, data = file.read(len(_seal(key, b""))), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # the last to be used are the last to go
    return data if seal == _seal(key, data) else None


def write(place: Path, key: str, data: bytes) -> None:
    """Add an entry if that can be done, and keep the folder under its cap."""
    draft = place / f"{uuid.uuid4().hex}{_DRAFT}"
    with contextlib.suppress(OSError):
        place.mkdir(0o700, parents=True, exist_ok=True)
        if is_unsafe(place):
            return
        try:
            draft.touch(0o600, exist_ok=False)
            draft.write_bytes(_seal(key, data) + data)
            os.replace(draft, place / f"{key}{_SUFFIX}")
        finally:
            draft.unlink(missing_ok=True)
        _trim(place)


def _listed(place: Path, pattern: str) -> dict[Path, os.stat_result]:
    found = {}
    for path in place.glob(pattern):
        with contextlib.suppress(OSError):  # another process has just removed it
            found[path] = path.stat()
    return found


def entries(place: Path) -> dict[Path, os.stat_result]:
    """The files of all programs."""
    return _listed(place, f"*{_SUFFIX}")


def _trim(place: Path) -> None:
    total = 0
    for path, status in sorted(entries(place).items(), key=lambda pair: -pair[1].st_mtime_ns):
        if (total := total + status.st_size) > MOST_BYTES:
            path.unlink(missing_ok=True)
    for path, status in _listed(place, f"*{_DRAFT}").items():
        if time.time() - status.st_mtime > _ABANDONED:
            path.unlink(missing_ok=True)


def clear(place: Path) -> None:
    """Remove every entry, and nothing else that the user keeps there."""
    for pattern in f"*{_SUFFIX}", f"*{_DRAFT}":
        for path in _listed(place, pattern):
            path.unlink(missing_ok=True)
