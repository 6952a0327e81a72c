"""What the plots ask of any kind of results."""

from __future__ import annotations

from typing import Any, Protocol

import pandas as pd

from mtclm_stats.fitted.fitted import Predictor


class Plottable(Protocol):
    """Results that have no valid intervals raise an `InferenceError` when asked for them, and are drawn without."""

    @property
    def _fitted(self) -> Predictor: ...

    def selected_variables(self, task: str | None = ...) -> list[str]: ...

    def conf_int(self, alpha: float = ...) -> pd.DataFrame: ...

    def get_prediction(self, new: Any = ..., which: str = ...) -> Any: ...


def level_of(alpha: float) -> str:
    return f"{100 * (1 - alpha):.6g}%"
