"""``./dev bench --write``, which puts the reports' tables in the manual."""

import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
TABLE = "| a | b |\n|---|---|\n| x | {} |\n"


@pytest.fixture
def manual(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "asv_bench")
    return importlib.import_module("reports.manual")


def test_only_the_marked_table_of_the_report_is_replaced(manual, tmp_path):
    def page(value, machine):
        ours = f"<!-- bench rates: Two -->\n\n{TABLE.format(value)}{machine}"
        return f"{TABLE.format(0)}\n{ours}\nText.\n\n<!-- bench find: Two -->\n\n{TABLE.format(0)}"

    readme = tmp_path / "README.md"
    readme.write_text(page(0, ""))
    for value in 2, 3:
        output = f"\n### One\n\n{TABLE.format(1)}\n### Two\n\n{TABLE.format(value)}"
        manual.write_tables("rates", output, f"Z{value}", tmp_path)
        assert readme.read_text() == page(value, f"\n*On Z{value}.*\n")
    assert manual.reports_in_manual(tmp_path) == ["find", "rates"]


def test_each_marked_table_has_a_report_that_prints_it(manual):
    source = "".join(path.read_text() for path in (ROOT / "asv_bench/reports").glob("*.py"))
    marks = [m for page in manual._pages(ROOT) for m in manual._MARKED.findall(page.read_text())]
    assert len(marks) > 10
    assert [title for _, _, title in marks if f'"{title}"' not in source] == []
