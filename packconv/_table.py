"""Plain-text tables."""

from collections.abc import Sequence


def format_table(heads: Sequence[str], lines: Sequence[Sequence[str]]) -> str:
    """Return a table as text, in left-aligned columns two spaces apart."""
    widths = [max(map(len, column)) for column in zip(heads, *lines, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip()
        for line in (heads, *lines)
    )
