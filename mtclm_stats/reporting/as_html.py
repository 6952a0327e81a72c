"""A report as an HTML fragment that carries its own style, and takes the page's font and colours."""

from __future__ import annotations

import html

from mtclm_stats.reporting.cells import Numeral
from mtclm_stats.reporting.report import Fact, Report, Table, fact_rows, printable, sections

_RULES = {
    "": "max-width:64em;overflow-x:auto;line-height:1.35;font-variant-numeric:tabular-nums",
    "table": "border-collapse:collapse;table-layout:auto;margin:0 0 1em;border-top:2px solid;border-bottom:2px solid",
    "caption": "caption-side:top;text-align:left;font-weight:bold;white-space:nowrap;color:inherit;padding:.3em 0",
    ":is(th,td)": "padding:.2em .7em;vertical-align:top;text-align:right;white-space:nowrap",
    ".text": "text-align:left;white-space:pre-wrap;overflow-wrap:break-word;max-width:36em",
    "thead th": "border-bottom:1px solid",
    "th[scope=rowgroup]": "padding-top:.6em",
    "p": "margin:.3em 0;font-size:90%",
}
_STYLE = "".join(f"div.mtclm-summary {selector}{{{rule}}}" for selector, rule in _RULES.items())


def _escaped(text: str) -> str:
    # Notebooks typeset whatever lies between two dollar signs in one element.
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def _caption(text: str) -> str:
    return f"<caption>{_escaped(text)}</caption>" if text else ""


def _row(cells: list[str], tag: str, n_labels: int) -> str:
    labels = [f'<{tag} class="text">{_escaped(cell)}</{tag}>' for cell in cells[:n_labels]]
    numbers = [f"<{tag}>{_escaped(cell)}</{tag}>" for cell in cells[n_labels:]]
    return f"<tr>{''.join(labels + numbers)}</tr>"


def _facts(title: str, facts: list[Fact]) -> list[str]:
    if not facts:
        return [f'<p style="font-size:100%"><strong>{_escaped(title)}</strong></p>']
    lines = [f"<table>{_caption(title)}"]
    for row in fact_rows(facts):
        cells = []
        for name, value in row:
            span = ' colspan="3"' if len(row) == 1 and not isinstance(value, Numeral) else ""
            cells.append(f'<th class="text">{_escaped(name)}</th><td class="text"{span}>{_escaped(value)}</td>')
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return [*lines, "</table>"]


def _table(parts: list[Table]) -> list[str]:
    header, n_labels = parts[0].header, parts[0].n_labels
    caption = _caption(parts[0].title) if len(parts) == 1 else ""
    lines = [f"<table>{caption}<thead>{_row(header, 'th', n_labels)}</thead>"]
    for part in parts:
        lines.append("<tbody>")
        if part.title and not caption:
            cell = f'<th class="text" scope="rowgroup" colspan="{len(header)}">{_escaped(part.title)}</th>'
            lines.append(f"<tr>{cell}</tr>")
        lines += [*(_row(cells, "td", n_labels) for cells in part.rows), "</tbody>"]
    return [*lines, "</table>"]


def as_html(report: Report) -> str:
    lines = ['<div class="mtclm-summary tex2jax_ignore mathjax_ignore">', f"<style>{_STYLE}</style>"]
    lines += _facts(report.title, report.facts)
    for parts in sections(report.tables):
        lines += _table(parts)
    lines += [*(f"<p>{_escaped(note)}</p>" for note in report.notes), "</div>"]
    # Plain ASCII reads the same whatever encoding a file is saved or served in.
    return "\n".join(lines).encode("ascii", "xmlcharrefreplace").decode()
