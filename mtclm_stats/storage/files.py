"""Versioned JSON on disk, written atomically."""

from __future__ import annotations

import errno
import json
import os
import re
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from mtclm_stats._typing import Ints
from mtclm_stats._version import __version__
from mtclm_stats.exceptions import DataWarning, StorageError, listing, warn
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.narrowing import columns_to_keep
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.limits import MAX_FILE_BYTES
from mtclm_stats.storage.codec import count_floats, decode, encode
from mtclm_stats.storage.migrations import migrate
from mtclm_stats.storage.saved_fit import write_description
from mtclm_stats.storage.schema import DOCUMENT, FORMAT, FORMAT_VERSION

_BYTES_PER_FLOAT = 18  # Sixteen digits, a point and a comma: a little under the usual.
_SURROGATE = re.compile(rb"\\u[dD][89a-fA-F]|\xed[\xa0-\xbf]")  # Half of a UTF-16 pair, escaped or raw.


def _require_writable(target: Path) -> None:
    """Replacing a file asks only its folder for permission, so ask the file too."""
    if not target.exists():
        return
    if not target.is_file():
        raise OSError(errno.EISDIR if target.is_dir() else errno.EINVAL, "Not a regular file; give a file's name")
    if not (target.stat().st_mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH) and os.access(target, os.W_OK)):
        raise PermissionError(errno.EACCES, "The file is read-only; make it writable, or save under another name")


def _write_atomically(path: Path, content: bytes) -> None:
    target = path.resolve()  # Through a link, replace the file that it names.
    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        _require_writable(target)
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def _require_small(n_bytes: int) -> None:
    if n_bytes > MAX_FILE_BYTES:
        raise StorageError(
            f"The file would have about {n_bytes:,} bytes; the limit is {MAX_FILE_BYTES:,}. Use fewer columns or draws."
        )


def write_file(path: str | os.PathLike[str], fitted: Fitted, kept: Ints | None = None, **records: Any) -> None:
    """Save a fit's description, and each of `records` under its name."""
    described, external = write_description(fitted.description, kept)
    if kept is not None:
        fills = described["design"]["fills"]
        described["design"]["fills"] = {name: value for name, value in fills.items() if name in fitted.required}
    described["required_columns"] = fitted.in_data_order(fitted.required)
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "library_version": __version__}
    _require_small(_BYTES_PER_FLOAT * count_floats(records))
    content = json.dumps(encode(DOCUMENT, header | described | records), allow_nan=False).encode()
    _require_small(len(content))
    _write_atomically(Path(path).expanduser(), content)
    if external:
        warn(
            f"The formula uses {listing(sorted(external))}, which the file cannot hold. To open it, supply that "
            "with load(path, namespace={...}).",
            DataWarning,
        )


def _parse(path: Path) -> dict[str, Any]:
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise StorageError(f"{path} is not a regular file. Copy the model to one first.")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise StorageError(f"{path} is larger than the limit of {MAX_FILE_BYTES:,} bytes for a saved model.")
    content = path.read_bytes()
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        opening = f'{{"format": "{FORMAT}"'.encode()
        starts_like_ours = content.lstrip()[:1] == b"{" and FORMAT.encode() in content[:200]
        if starts_like_ours or opening.startswith(content):
            raise StorageError(
                f"{path} is truncated or damaged: it is not complete JSON. Save or copy it again."
            ) from None
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise StorageError(f"{path} is not a model written by save(). Pickles are opened with pickle, not load().")
    version = document.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StorageError(
            f"{path} has format {version}, which is newer than this release reads ({FORMAT_VERSION}). "
            "Upgrade mtclm_stats."
        )
    if type(version) is not int or version < 1:
        raise StorageError(f"{path} is damaged: its format_version is {version!r}.")
    if _SURROGATE.search(content):
        try:
            pd.Index([json.dumps(document, ensure_ascii=False)])  # With pyarrow, pandas cannot hold such text.
        except UnicodeError:
            raise StorageError(f"{path} is damaged: it has text that is not valid Unicode. Save it again.") from None
    return document


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[dict[str, Any]]:
    """A file's document, migrated and decoded. Whatever goes wrong inside the block is reported as damage."""
    document = _parse(Path(path).expanduser())
    try:
        yield decode(DOCUMENT, migrate(document), "file")
    except StorageError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, SyntaxError, RecursionError) as error:
        raise StorageError(f"{path} is damaged ({type(error).__name__}: {error}). Save the model again.") from None


def write_fit(path: str | os.PathLike[str], fitted: PointFit, tuning: dict[str, Any] | None = None) -> None:
    """Save the estimates, with what only the training rows can tell about them."""
    estimates = fitted.estimates
    if fitted.source is not None:
        estimates = replace(estimates, redundancies=fitted.redundancies())
    kept = columns_to_keep(fitted.description, fitted.free.nonzero()[0], always=fitted.is_panel)
    if kept.size == len(estimates.coef):
        write_file(path, fitted, estimates=estimates, tuning=tuning)
    else:
        write_file(path, fitted, kept, estimates=replace(estimates, coef=estimates.coef[kept]), tuning=tuning)
