"""Stored arrays: written atomically, versioned, and read without pickle."""

import io
import json
import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

FORMAT_VERSION = 1


def write_atomically(path: Path, data: bytes) -> None:
    """After a crash at any moment, ``path`` holds either what it held before or ``data``."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def stamp(kind: str, header: dict[str, Any]) -> str:
    """A header as JSON, marked with its kind and the format version."""
    return json.dumps({"kind": f"jaxde {kind}", "format_version": FORMAT_VERSION, **header})


def unstamp(path: Path, kind: str, text: str | bytes) -> dict[str, Any]:
    """Read a header back, refusing one of another kind or from a newer release."""
    try:
        header = json.loads(text)
        fits, newer = header["kind"] == f"jaxde {kind}", header["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        fits = False
    if not fits:
        raise damaged(path, kind)
    if newer:
        raise ValueError(
            f"{path} has format version {header['format_version']}, and this jaxde reads up to "
            f"{FORMAT_VERSION}: upgrade jaxde"
        )
    return header


def damaged(path: Path, kind: str) -> ValueError:
    """The error for a file that cannot be read."""
    return ValueError(
        f"{path} is damaged, or is no jaxde {kind}. It was left as it is: "
        "move or delete it to compute it afresh"
    )


def save(path: Path, kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Write a header and arrays as one ``.npz`` file."""
    buffer = io.BytesIO()
    np.savez(buffer, header=np.array(stamp(kind, header)), allow_pickle=False, **arrays)
    write_atomically(path, buffer.getvalue())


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
