"""Reading a study's clusters and strata: from a call, with the fit's in place of those that it leaves out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Ints
from mtclm_stats.core.intercepts import RandomIntercepts
from mtclm_stats.data.frames import RowsUsed, aligned, as_series, column_name
from mtclm_stats.data.labels import identifiers
from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import DataError, DataWarning, InferenceError, listing, warn
from mtclm_stats.fitted.description import Description, Setup
from mtclm_stats.fitted.study import Clusters, Labels, Study

DIVIDED = (
    "divide clusters of the random intercept, whose rows are not independent. Give groups that hold whole clusters, or "
    "leave them out. If the clusters' labels repeat within the groups, join both into one column for the intercept."
)


def _read_labels(rows: RowsUsed, given: Any, what: str) -> tuple[Ints, pd.Index]:
    """Codes for all rows of the data, with −1 for none, and their labels. `given` may cover only the rows used."""
    if not isinstance(given, str) and len(as_series(given, what)) == rows.kept.size < len(rows.frame):
        codes = np.full(len(rows.frame), -1)
        codes[rows.kept], labels = identifiers(
            aligned(given, rows.frame.iloc[rows.kept, :0], what, rows.by_label), what
        )
    else:
        codes, labels = identifiers(aligned(given, rows.frame, what, rows.by_label), what)
    if count := np.count_nonzero(codes[rows.kept] < 0):
        raise DataError(f"{what} is missing in {count} of the rows used. Fill it, or drop them.")
    return codes, pd.Index(labels)


def _to_keep(rows: RowsUsed, given: Any, codes: Ints) -> Labels:
    if given is None:
        return None
    return column_name(given, rows.frame) or np.where(codes < 0, np.nan, codes)


def read_clusters(
    rows: RowsUsed, groups: Any, strata: Any, *, survey: bool, lonely_psu: str = "fail"
) -> Clusters | None:
    """None for independent individuals. Clusters of different strata differ, whatever their labels.

    With strata, or in a `survey`, the rows used are a domain: those left out still tell how many clusters were drawn.
    """
    survey = survey or strata is not None
    if groups is None and not survey:
        return None
    n = len(rows.frame)
    group = np.arange(n) if groups is None else _read_labels(rows, groups, "groups")[0]
    stratum = np.zeros(n, dtype=np.int64) if strata is None else _read_labels(rows, strata, "strata")[0]
    cluster = np.full(n, -1)
    if survey:  # A stratum without a row of the domain adds nothing to any variance.
        drawn = (group >= 0) & np.isin(stratum, stratum[rows.kept])
        distinct, cluster[drawn] = np.unique((stratum * n + group)[drawn], return_inverse=True)
    else:
        cluster[rows.kept], distinct = pd.factorize(group[rows.kept])
    return Clusters(
        of_rows=cluster[rows.kept],
        strata=np.unique(distinct // n, return_inverse=True)[1],
        given_groups=_to_keep(rows, groups, group),
        given_strata=_to_keep(rows, strata, stratum),
        lonely_psu=lonely_psu,
    )


def lone_strata(rows: RowsUsed, clusters: Clusters) -> pd.Index:
    """The labels of the strata that have one cluster."""
    if clusters.given_strata is None:
        return pd.Index([])
    codes, labels = _read_labels(rows, clusters.given_strata, "strata")
    lone_rows = clusters.stratum_sizes[clusters.strata[clusters.of_rows]] == 1
    return labels[np.unique(codes[rows.kept][lone_rows])]


def require_survey_weights(setup: Setup, what: str) -> None:
    if setup.weighted and setup.weight_type == "frequency":
        raise InferenceError(
            f"{what} describes a survey, but this model's weights count individuals. Build the model with "
            "weight_type='sampling'."
        )


def model_clusters(rows: RowsUsed, setup: Setup, groups: Any, strata: Any) -> Clusters | None:
    """Those of a model's own rows. With sampling weights and no groups, each row is one."""
    if strata is not None and groups is None:
        require_survey_weights(setup, "strata= without groups=")
    return with_lonely_psu(rows, read_clusters(rows, groups, strata, survey=setup.weight_type == "sampling"), [setup])


def with_lonely_psu(rows: RowsUsed, clusters: Clusters | None, setups: Sequence[Setup]) -> Clusters | None:
    """A fit's option holds for the strata that were lone in it, and not for those that are lone in held-out rows."""
    if clusters is None:
        return None
    stated = [setup for setup in setups if setup.lonely_psu != "fail"]
    if len({setup.lonely_psu for setup in stated}) != 1:
        return clusters
    lone = set(map(str, lone_strata(rows, clusters)))
    known = all(lone.issubset(setup.lone_strata) for setup in stated)
    return replace(clusters, lonely_psu=stated[0].lonely_psu) if known else clusters


def completed(
    rows: RowsUsed, groups: Any, strata: Any, fitted_groups: Labels, fitted_strata: Labels
) -> tuple[Any, Any]:
    """A call's groups and strata, with the fit's for what it leaves out.

    Groups that cut across the fit's strata, such as regions or waves, stay whole, and so those strata are dropped.
    """
    if groups is None:
        groups = fitted_groups
    elif strata is None and fitted_strata is not None and _cuts_across(rows, groups, fitted_strata, fitted_groups):
        if fitted_groups is None:  # They may instead be units that are numbered within each stratum.
            warn(
                "The groups span several of the fit's strata, so they stay whole and the strata are dropped. If they "
                "are units that are numbered within strata, give the strata too.",
                DataWarning,
            )
        return groups, None
    return groups, fitted_strata if strata is None else strata


def _cuts_across(rows: RowsUsed, groups: Any, strata: Any, fitted_groups: Labels) -> bool:
    """Whether some of these groups span several strata, unless they are the fit's, whose labels may repeat."""
    group, stratum = (_read_labels(rows, *given)[0][rows.kept] for given in ((groups, "groups"), (strata, "strata")))
    if fitted_groups is not None:
        fitted = _read_labels(rows, fitted_groups, "groups")[0][rows.kept]
        if np.array_equal(pd.factorize(group)[0], pd.factorize(fitted)[0]):
            return False
    return np.unique(stratum * len(rows.frame) + group).size > np.unique(group).size


def with_clusters(description: Description, rows: RowsUsed, clusters: Clusters | None) -> Description:
    """The description of a fit that has these clusters, so that it finds their columns in new rows."""
    if clusters is None:
        return description
    groups, strata = clusters.given_groups, clusters.given_strata
    of_intercepts = description.setup.groups_column if description.setup.random else None
    setup = replace(
        description.setup,
        clustered=not clusters.are_rows,
        stratified=strata is not None,
        groups_column=groups if isinstance(groups, str) else of_intercepts,
        strata_column=strata if isinstance(strata, str) else None,
        lonely_psu=clusters.lonely_psu,
        lone_strata=[] if clusters.lonely_psu == "fail" else list(map(str, lone_strata(rows, clusters))),
    )
    return description if setup == description.setup else replace(description, setup=setup)


def named_column(frame: pd.DataFrame, names: Sequence[str | None], option: str, given: Any) -> str | None:
    """The column of new rows that some fits took their groups or strata from. Only the call can settle a conflict."""
    present = sorted({name for name in names if name is not None and name in frame.columns})
    if len(present) > 1 and given is None:
        raise DataError(f"The models were fitted with different {option} ({listing(present)}). Choose with {option}=.")
    return present[0] if len(present) == 1 else None


def warn_of_lost_design(setups: Sequence[Setup], groups: Any, strata: Any) -> None:
    """Warn of new rows that lack the groups of some fit, or its strata, within which those may be numbered."""
    for setup in setups:
        if setup.clustered and groups is None:
            where = "" if setup.groups_column is None else f" (column {setup.groups_column!r})"
            warn(
                f"The fit's rows came in clusters{where}, but the intervals take these rows as independent. Give "
                "their clusters in groups=; if they are independent, a label for each row ends this warning.",
                DataWarning,
            )
            return
        if setup.stratified and strata is None:
            where = "" if setup.strata_column is None else f" (column {setup.strata_column!r})"
            warn(
                f"The fit had strata{where}, but these rows have none, so units with the same label count as one. "
                "Give strata=; if there are none, giving groups= ends this warning.",
                DataWarning,
            )
            return


def training_study(description: Description, training: Training, clusters: Clusters | None) -> Study:
    """The design of a model's own rows."""
    return Study(
        counts=training.weights,
        frequencies=description.setup.weight_type == "frequency",
        diseased=training.levels >= description.n_healthy,
        clusters=clusters,
        prevalence=description.setup.prevalence,
    )


def require_random_intercepts(description: Description, what: str) -> RandomIntercepts:
    if description.setup.random is None:
        raise InferenceError(f"{what} needs a random intercept, and this model has none. Add a term such as (1 | id).")
    return description.setup.random


def intercept_clusters(training: Training) -> Clusters | None:
    """The clusters of the random intercepts, which validation keeps whole."""
    if (grouping := training.grouping) is None:
        return None
    return Clusters(
        of_rows=training.clusters,
        strata=np.zeros(training.clusters.max() + 1, dtype=np.int64),
        given_groups=grouping.codes.astype(float)
        if grouping.missing[training.rows.kept].any() or grouping.column is None
        else grouping.column,
    )


def divides_intercepts(training: Training, groups: Ints | None) -> bool:
    """Whether some cluster of the random intercepts has rows in several of these groups."""
    if training.grouping is None or groups is None:
        return False
    return len(np.unique(np.column_stack([training.clusters, groups]), axis=0)) > training.clusters.max() + 1


def require_plain_slopes(description: Description) -> Ints:
    """The positions among the parameters of the slopes that have an odds ratio."""
    if description.design.smooths and not description.plain_slopes.size:
        raise InferenceError(
            "Every term is smooth, so none has one odds ratio. Use get_effects() for stated changes, or plot_effect()."
        )
    return description.plain_slopes
