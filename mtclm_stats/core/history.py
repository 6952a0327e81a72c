"""A solver's record of its iterations."""

from __future__ import annotations

import time
from typing import Any


class History:
    """Columns with a row per iteration. It adds the `seconds` since it was made."""

    def __init__(self, *others: str) -> None:
        self.columns: dict[str, list[Any]] = {name: [] for name in ("objective", *others, "kkt", "seconds")}
        self._started = time.perf_counter()

    def add(self, *, objective: float, kkt: float, **others: Any) -> None:
        row = {"objective": objective, **others, "kkt": kkt, "seconds": time.perf_counter() - self._started}
        for name, value in row.items():
            self.columns[name].append(value)

    def __len__(self) -> int:
        return len(self.columns["objective"])
