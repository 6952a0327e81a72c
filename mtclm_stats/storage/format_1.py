"""Bringing a format 1 document up to date. It named a kind of model, where later formats list the tasks."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.tasks import Structure
from mtclm_stats.fitted.description import Presentation
from mtclm_stats.limits import MAX_OUTCOME_LEVELS
from mtclm_stats.storage.schema import decode, encode, require

# From a kind, the number of levels and the healthy label to what the model class would say.
Describe = Callable[[str, int, Any], tuple[Structure, Presentation]]


def migrate(document: dict[str, Any], describe: Describe) -> dict[str, Any]:
    """The design keeps its format, since its terms must keep the meaning that they were fitted with."""
    setup, estimates, outcome = dict(document["setup"]), dict(document["estimates"]), document["outcome"]
    counts = decode(list[float], outcome["counts"], "outcome.counts")
    n_levels = sum(count > 0 for count in counts)
    require(2 <= n_levels <= MAX_OUTCOME_LEVELS, "its number of outcome levels is outside the limits")
    structure, presentation = describe(setup.pop("kind"), n_levels, outcome["labels"][0])
    penalty = dict(estimates["penalty"])
    l1 = [penalty.pop("l1_screening"), penalty.pop("l1_severity")]
    estimates["penalty"] = penalty | {"l1": l1[: len(structure.tasks)]}
    # It listed the tied columns, whose second coefficient follows the first.
    estimates["tied"] = encode(decode(Ints, estimates["tied"], "estimates.tied") * structure.width + 1)
    # It has no ranges, but no value among n lies more than √n standard deviations from their mean.
    bound = math.sqrt(max(decode(int, setup["n_rows"], "setup.n_rows"), sum(counts)))
    n_columns = decode(Floats, document["center"], "center").size
    return document | {
        "setup": setup,
        "estimates": estimates,
        "tasks": encode(structure.tasks),
        "presentation": encode(presentation),
        "offset_ranges": [],
        "lowest": {"$array": [-bound] * n_columns},
        "highest": {"$array": [bound] * n_columns},
    }
