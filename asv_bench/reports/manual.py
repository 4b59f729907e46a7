"""Writes a report's tables into the manual.

A page marks each such table with a comment that names the report and the table's title, as in
``<!-- bench rates: Whole signals -->``. A line that names the machine follows the table.
"""

import re
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]
_MARKED = re.compile(r"^(<!-- bench (\w+): (.+) -->\n\n)(?:\|.*\n)+(?:\n\*On .*\*\n)?", re.M)


def _pages(root: Path) -> list[Path]:
    return [root / "README.md", *sorted(root.glob("docs/*.md"))]


def reports_in_manual(root: Path = ROOT) -> list[str]:
    return sorted(
        {name for page in _pages(root) for _, name, _ in _MARKED.findall(page.read_text())}
    )


def write_tables(name: str, output: str, machine: str, root: Path = ROOT) -> None:
    """Replace each table of the report `name` by the one of that title in its `output`."""
    tables = dict(re.findall(r"^### (.+)\n\n((?:\|.*\n)+)", output, re.M))

    def replace(marked: re.Match[str]) -> str:
        comment, report, title = marked.groups()
        return f"{comment}{tables[title]}\n*On {machine}.*\n" if report == name else marked[0]

    texts = {page: _MARKED.sub(replace, page.read_text()) for page in _pages(root)}
    for page, text in texts.items():
        page.write_text(text)


def run_examples(page: str) -> dict[str, Any]:
    """Run the examples of a page, so that they can be drawn, and return their variables."""
    text, names = (ROOT / "docs" / page).read_text(), dict[str, Any]()
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)), names)
    return names
