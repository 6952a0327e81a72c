"""The saved-model file: versioned JSON, written atomically. docs/file-format.md describes it."""

from __future__ import annotations

import json
import os
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._version import __version__
from mtclm_stats.core.penalty import Penalty
from mtclm_stats.core.structure import KINDS
from mtclm_stats.design.codec import from_json, read_design, to_json, write_design
from mtclm_stats.exceptions import DataWarning, StorageError, listing, warn
from mtclm_stats.limits import MAX_FILE_BYTES
from mtclm_stats.results.records import Covariance, Description, Estimates, Setup
from mtclm_stats.results.tuning import Tuning

FORMAT = "mtclm_stats"
FORMAT_VERSION = 1


def _write_atomically(path: Path, content: bytes) -> None:
    target = path.resolve()  # Through a link, replace the file that it names.
    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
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


def write(path: str | os.PathLike[str], description: Description, estimates: Estimates, tuning: Tuning | None) -> None:
    design, external = write_design(description.design, description.outcome)
    covariance = None if estimates.covariance is None else vars(estimates.covariance)
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "library_version": __version__,
        "setup": vars(description.setup),
        **design,
        "center": description.center,
        "scale": description.scale,
        "estimates": vars(estimates) | {"penalty": vars(estimates.penalty), "covariance": covariance},
        "tuning": None if tuning is None else vars(tuning) | {"table": tuning.table.to_dict("list")},
    }
    content = json.dumps(to_json(document), allow_nan=False).encode()
    if len(content) > MAX_FILE_BYTES:
        raise StorageError(
            f"The file would have {len(content):,} bytes; the limit is {MAX_FILE_BYTES:,}. Use fewer columns."
        )
    _write_atomically(Path(path).expanduser(), content)
    if external:
        warn(
            f"The formula uses {listing(sorted(external))}, which the file cannot hold. To open it, supply that "
            "with load(path, namespace={...}).",
            DataWarning,
        )


def _parse(path: Path) -> dict[str, Any]:
    if path.stat().st_size > MAX_FILE_BYTES:
        raise StorageError(f"{path} is larger than the limit of {MAX_FILE_BYTES:,} bytes for a saved model.")
    content = path.read_bytes()
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        opening = f'{{"format": "{FORMAT}"'.encode()
        if FORMAT.encode() in content[:200] and content.lstrip()[:1] == b"{" or opening.startswith(content):  # noqa: RUF021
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
    if version != FORMAT_VERSION:
        raise StorageError(f"{path} is damaged: its format_version is {version!r}.")
    return document


def _read_estimates(saved: dict[str, Any], description: Description) -> Estimates:
    structure, p = description.structure, len(description.design.names)
    covariance = saved["covariance"]
    if covariance is not None:
        index = np.asarray(covariance["index"], dtype=np.int64)
        covariance = Covariance(index, np.reshape(covariance["matrix"], (index.size, index.size)), covariance["kind"])
    arrays: dict[str, Any] = {
        "coef": np.asarray(saved["coef"], dtype=float).reshape(p, structure.width),
        "centred_thresholds": np.asarray(saved["centred_thresholds"], dtype=float).reshape(structure.n_cuts),
        "tied": np.asarray(saved["tied"], dtype=np.int64),
    }
    if not all(np.isfinite(array).all() for array in (*arrays.values(), description.center)):
        raise ValueError("an estimate is not finite")
    ordered = np.diff(arrays["centred_thresholds"])[int(description.two_tasks) :] > 0
    if structure.parallel and not ordered.all():
        raise ValueError("its thresholds are out of order")
    return Estimates(**saved | arrays | dict[str, Any](penalty=Penalty(**saved["penalty"]), covariance=covariance))


def read(path: str | os.PathLike[str], namespace: Mapping[str, Any]) -> tuple[Description, Estimates, Tuning | None]:
    parsed = _parse(Path(path).expanduser())
    try:
        document = from_json(parsed)
        design, outcome = read_design(document, namespace)
        setup = Setup(**document["setup"])
        if setup.kind not in KINDS or len(outcome.labels) != len(outcome.counts):
            raise ValueError("its model kind or outcome is not valid")
        center, scale = (
            np.asarray(document[key], dtype=float).reshape(len(design.names)) for key in ("center", "scale")
        )
        description = Description(design, outcome, setup, center, scale)
        saved = document["tuning"]
        tuning = None if saved is None else Tuning(**saved | {"table": pd.DataFrame(saved["table"])})
        return description, _read_estimates(document["estimates"], description), tuning
    except StorageError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, SyntaxError, RecursionError) as error:
        raise StorageError(f"{path} is damaged ({type(error).__name__}: {error}). Save the model again.") from None
