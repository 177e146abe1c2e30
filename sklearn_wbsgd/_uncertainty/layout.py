"""A table of text cells, for a terminal or a notebook. Its first columns are labels."""

from collections.abc import Sequence
from html import escape


def as_text(lines: Sequence[Sequence[str]], n_labels: int) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    formats = [f"{'<' if place < n_labels else '>'}{width}" for place, width in enumerate(widths)]
    return "\n".join("  ".join(map(format, line, formats)) for line in lines)


def as_html(lines: Sequence[Sequence[str]], n_labels: int) -> str:
    def row(line: Sequence[str], n_heads: int) -> str:
        heads = "".join(f"<th>{escape(cell)}</th>" for cell in line[:n_heads])
        return f"<tr>{heads}{''.join(f'<td>{escape(cell)}</td>' for cell in line[n_heads:])}</tr>"

    head, body = row(lines[0], len(lines[0])), "".join(row(line, n_labels) for line in lines[1:])
    # These classes keep a notebook from reading a name with dollar signs as a formula.
    return (
        '<table class="dataframe tex2jax_ignore mathjax_ignore">'
        f"<thead>{head}</thead><tbody>{body}</tbody></table>"
    )
