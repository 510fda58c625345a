"""Stored arrays: written atomically, versioned, and read without pickle."""

import contextlib
import errno
import hashlib
import io
import json
import os
import stat
import sys
import time
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxde.core import checks

FORMAT_VERSIONS = {"checkpoint": 4, "study": 1, "cell": 1, "campaign": 2, "result": 1}
# Where these arise, writing fails too, and with an error of its own.
_UNWRITABLE = errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOSPC, errno.EEXIST, errno.ENOTDIR


def resolved(path: str | os.PathLike[str]) -> Path:
    """An absolute path, which stays the same if the user's function changes directory."""
    return Path(os.fsdecode(path)).expanduser().absolute()


def _replace(draft: Path, path: Path) -> None:
    # Windows refuses for as long as a reader or a virus scanner holds the file.
    for pause in 0.01, 0.05, 0.2, 0.5, 1:
        try:
            return os.replace(draft, path)
        except PermissionError:
            time.sleep(pause)
    return os.replace(draft, path)


def _sync(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":  # whose fsync leaves the data in the drive's cache
        import fcntl

        with contextlib.suppress(OSError):  # a network drive has no such cache to ask
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def _sync_folder(folder: Path) -> None:
    """Make a renaming outlast a power cut, where the system lets us."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _sync(descriptor)
        finally:
            os.close(descriptor)


def write_atomically(path: Path, data: bytes) -> None:
    """After a crash at any moment, ``path`` holds either what it held before or ``data``.

    A symbolic link stays one, and a file keeps its mode, and its owner and group if it can.
    """
    path = Path(os.path.realpath(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    old = path.stat() if path.exists() else None
    try:
        # Until it has the old file's mode, the draft is private.
        draft.touch(0o666 if old is None else 0o600, exist_ok=False)
        with draft.open("wb") as file:
            if old is not None:
                for owner in old.st_uid, -1:
                    with contextlib.suppress(OSError, AttributeError):
                        os.chown(draft, owner, old.st_gid)
                with contextlib.suppress(OSError):  # some file systems have no modes
                    draft.chmod(stat.S_IMODE(old.st_mode))
            file.write(data)
            file.flush()
            _sync(file.fileno())
        _replace(draft, path)
        _sync_folder(path.parent)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def locked(path: Path, refusal: str, patience: float = 0) -> Iterator[None]:
    """Keep other threads and processes out, by a lock file that goes when we do.

    It waits so many seconds for them. A folder that cannot be written needs no lock.
    """
    import filelock

    lock = filelock.FileLock(path, timeout=patience)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(poll_interval=0.002)
    except filelock.Timeout:
        raise ValueError(refusal) from None
    except (OSError, NotImplementedError) as error:
        if getattr(error, "errno", None) not in _UNWRITABLE:
            raise OSError(
                f"{path.parent} cannot be locked, so two calls could write over each other there: "
                f"choose a folder on another file system ({error})"
            ) from error
    try:
        yield
    finally:
        if lock.is_locked:
            with contextlib.suppress(OSError):
                path.unlink()
            lock.release()


@contextlib.contextmanager
def or_warning(what: str) -> Iterator[None]:
    """A full disk or a closed pipe must not cost the results that are in memory."""
    try:
        yield
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        checks.warn(f"could not write {what}: {cause}. The work goes on, and its result is whole")


def arrays_in(tree: object) -> Iterator[np.ndarray]:
    """The numbers and strings in a pytree."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | str):
            array = np.asarray(leaf)
            if array.dtype.kind != "O":
                yield array


def digest(tree: object) -> str:
    """A hash of the numbers and strings in a pytree."""
    total = hashlib.sha256()
    for array in arrays_in(tree):
        total.update(str(array.shape).encode() + array.tobytes())
    return total.hexdigest()[:16]


def stamp(kind: str, header: dict[str, Any]) -> str:
    """A header as JSON, marked with its kind and the format version."""
    return json.dumps({"kind": f"jaxde {kind}", "format_version": FORMAT_VERSIONS[kind], **header})


def unstamp(path: Path, kind: str, text: str | bytes) -> dict[str, Any]:
    """Read a header back, refusing one of another kind or from a newer release."""
    newest = FORMAT_VERSIONS[kind]
    try:
        header = json.loads(text)
        fits, newer = header["kind"] == f"jaxde {kind}", header["format_version"] > newest
    except (ValueError, KeyError, TypeError):
        fits = False
    if not fits:
        raise damaged(path, kind)
    if newer:
        raise ValueError(
            f"{path} has format version {header['format_version']}, and this jaxde reads up to "
            f"{newest}: upgrade jaxde"
        )
    return header


def damaged(path: Path, kind: str) -> ValueError:
    """The error for a file that cannot be read."""
    advice = "" if kind == "result" else ": move or delete it to compute it afresh"
    return ValueError(f"{path} is damaged, or is no jaxde {kind}. It was left as it is{advice}")


def save(path: Path, kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Write a header and arrays as one ``.npz`` file."""
    buffer = io.BytesIO()
    np.savez(buffer, header=np.array(stamp(kind, header)), **arrays)
    write_atomically(path, buffer.getvalue())


def header(path: Path, kind: str) -> dict[str, Any]:
    """Read only the header of what ``save`` wrote."""
    with path.open("rb") as file:
        try:
            text = str(np.load(file, allow_pickle=False)["header"])
        except Exception as error:
            raise damaged(path, kind) from error
    return unstamp(path, kind, text)


def load(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Read what ``save`` wrote."""
    data = io.BytesIO(path.read_bytes())
    try:
        # NumPy alone stops short of the checksum if an array's own header is damaged.
        if zipfile.ZipFile(data).testzip() is not None:
            raise zipfile.BadZipFile
        data.seek(0)
        arrays = dict(np.load(data, allow_pickle=False))
        text = str(arrays.pop("header"))
        arrays.pop("allow_pickle", None)  # version 0.1 left it there under NumPy before 2.2
    except Exception as error:  # a damaged zip fails in a dozen ways
        raise damaged(path, kind) from error
    return unstamp(path, kind, text), arrays


def differences(stored: dict[str, Any], wanted: dict[str, Any]) -> str:
    """The settings that differ, in words; empty if there are none."""
    wanted = json.loads(json.dumps(wanted))
    return "; ".join(
        f"{name} ({stored.get(name)} there, {wanted.get(name)} here)"
        for name in {**stored, **wanted}
        if stored.get(name) != wanted.get(name)
    )
