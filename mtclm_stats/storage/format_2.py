"""Bringing a format 2 document up to date. It kept the columns of clusters and strata with the covariance."""

from __future__ import annotations

from typing import Any


def migrate(document: dict[str, Any]) -> dict[str, Any]:
    if "estimates" not in document or document["estimates"].get("covariance") is None:
        return document
    covariance = dict(document["estimates"]["covariance"])
    columns = {name: covariance.pop(name, None) for name in ("groups_column", "strata_column")}
    clustered = covariance.get("kind") == "cluster" or columns["groups_column"] is not None
    stratified = columns["strata_column"] is not None or covariance.get("n_strata", 0) > 1
    return document | {
        "setup": document["setup"] | columns | {"clustered": clustered, "stratified": stratified},
        "estimates": document["estimates"] | {"covariance": covariance},
    }
