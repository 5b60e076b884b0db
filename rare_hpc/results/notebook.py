"""Results for a notebook. The tables take the notebook's own style."""

from html import escape

from rare_hpc.results import listings, words
from rare_hpc.results.findings import Findings
from rare_hpc.results.listings import Listing

_LEFT = ' style="text-align: left"'


def _row(tag: str, values: list[str]) -> str:
    cells = [f"<{tag}>{escape(value)}</{tag}>" for value in values[:-1]]
    return f"<tr>{''.join(cells)}<{tag}{_LEFT}>{escape(values[-1])}</{tag}></tr>"


def _table(listing: Listing) -> str:
    head = f"<thead>{_row('th', listing.header)}</thead>" if listing.header else ""
    body = "".join(_row("td", row) for row in listing.rows)
    note = f"<p><small>{escape(listing.note)}</small></p>" if listing.note else ""
    return f"<table>{head}<tbody>{body}</tbody></table>{note}"


def html_of(result: Findings) -> str:
    said = {
        "answer": ", ".join(words.answer(result)),
        "rate": ", ".join(words.exposure(result)),
        "verdict": "; ".join(words.verdict(result)).removeprefix("verdict: "),
        "uncertainty": " ".join(words.uncertainty(result)),
        "method": words.method(result),
        "check": words.trust(result),
        "step": words.step_check(result),
        "sample": words.sample(result),
        "effort": words.effort(result),
    }
    rows = [[key, text] for key, text in said.items() if text]
    tables = [Listing([], rows + [["warning", text] for text in result.warnings])]
    tables += listings.breakdown(result, brief=True)
    if len(result.levels) > 1:
        tables += filter(None, [listings.levels(result)])
    return tables_html(tables)


def tables_html(tables: list[Listing]) -> str:
    # These classes keep MathJax from reading a name with dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(map(_table, tables))}</div>'
