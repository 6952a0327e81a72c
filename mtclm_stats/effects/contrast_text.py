"""The words that go with `Contrasts`, under the user's labels."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from mtclm_stats.effects.contrasts import Contrasts, effect_headings
from mtclm_stats.effects.wording import held_values, not_estimable_notes, rounded
from mtclm_stats.exceptions import listing
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.display_names import DisplayNames


class Line(NamedTuple):
    """One state of a variable against the first."""

    group: int  # Equal for the lines that share a reference.
    variable: str
    comparison: str
    level: str  # With `reference`, if that gets a row of its own.
    reference: str
    stratum: str  # The held values, where the user gave several.


class ContrastText:
    """The lines, and the notes on them.

    Attributes
    ----------
    description : the model under the labels
    tasks : the names of the linear predictors
    reasons : by line, why it is NaN in some task
    held_note : at which values of the variables that they interact with the effects are; empty if there are none
    """

    def __init__(self, contrasts: Contrasts, description: Description, labels: Any) -> None:
        self._contrasts = contrasts
        self._names = DisplayNames(description, labels, also=[comparison.name for comparison in contrasts.comparisons])
        self.description = self._names.description
        self.tasks = effect_headings(self.description)
        self.lines = list(self._lines())
        self.reasons = {
            f"{line.variable}, {line.comparison}": reason
            for line, reason in zip(self.lines, contrasts.reasons)
            if reason
        }
        self.held_note = self._held_note()
        self.notes = [*self._notes_on_defaults(), *not_estimable_notes(self.reasons), *contrasts.notes]

    def _lines(self) -> Iterator[Line]:
        names = self._names
        for group, comparison in enumerate(self._contrasts.comparisons):
            stratum = held_values({name: comparison.held[name] for name in comparison.strata}, names)
            suffix = f", {stratum}" if stratum else ""
            first, *others = (names.level(comparison.name, state.label) for state in comparison.states)
            for state in others:
                words = comparison.words or f"{state} vs {first}"
                level, reference = (state + suffix, first + suffix) if comparison.as_levels else ("", "")
                yield Line(group, names.variable(comparison.name), words + suffix, level, reference, stratum)

    def _held_note(self) -> str:
        variables: dict[str, dict[str, None]] = {}
        for comparison in self._contrasts.comparisons:
            held = {
                name: rounded([value])[0] if name in self._contrasts.typical else value
                for name, value in comparison.held.items()
                if name not in comparison.strata
            }
            if held:
                variables.setdefault(held_values(held, self._names), {})[self._names.variable(comparison.name)] = None
        parts = [f"{', '.join(affected)} at {values}" for values, affected in variables.items()]
        return f"With interactions, the effects are those of {'; '.join(parts)}." if parts else ""

    def _notes_on_defaults(self) -> list[str]:
        notes = []
        by_span: dict[tuple[float, float], list[str]] = {}
        for name, span in self._contrasts.spans.items():
            by_span.setdefault(span, []).append(self._names.variable(name))
        if by_span.pop((0.25, 0.75), None):
            notes.append("Unless a change was stated, a number is compared at its upper and lower quartiles.")
        for (low, high), names in by_span.items():
            ends = "largest and smallest values" if low == 0 else f"{100 * high:g}th and {100 * low:g}th percentiles"
            notes.append(f"The quartiles of {listing(names, 4)} are equal, so the {ends} are compared.")
        if outside := self._contrasts.outside:
            notes.append(
                f"A stated value of {listing(map(self._names.variable, outside))} lies outside the training data."
            )
        return notes
