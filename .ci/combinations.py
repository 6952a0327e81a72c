"""Writes the page of the docs on what combines, from the table that the errors come from."""

from pathlib import Path

from mtclm_stats.fitted.support import REFUSALS, advice

PATH = Path(__file__).parent.parent / "docs/reference/combinations.md"
INTRODUCTION = """# What combines

Most options and methods work together. This page lists those that do not. A call that meets one of them raises a
`ValueError` with the reason and the remedy that you see here; it never ignores a feature. Where the remedy is another
fit, the error offers only those that take your model.

Offsets, a task's own formula, unstaged cases, frequency weights and large arrays go with every call. Pooled results and
posteriors have only the methods that the [API reference](../api.md) lists for them.

| call | does not take | reason | remedy |
|---|---|---|---|
"""


def page():
    rows = []
    for call, refusals in REFUSALS.items():
        features = {}
        for feature, refusal in refusals.items():
            features.setdefault(refusal, []).append(feature.value)
        for refusal, names in features.items():
            cells = call, "; ".join(names), refusal.reason, advice(refusal)
            rows.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |\n")
    return INTRODUCTION + "".join(rows)


if __name__ == "__main__":
    PATH.write_text(page(), encoding="utf-8")
