"""The manual: its examples run, its links lead somewhere, and its charts match its tables."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import ritz
from benchmarks import charts

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in p.read_text()], ids=name_of)
def test_the_examples_run(page, client, shared_server, tmp_path, monkeypatch):
    # `ritz.local` shares the server that is using its folder, which saves starting one each time.
    (tmp_path / "ritz-data").symlink_to(shared_server.data)
    monkeypatch.setenv("RITZ_SERVER", client.address)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr.decode()) == (0, "")


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor and "." not in anchor:  # `make docs` checks links to Python objects
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_has_every_public_name():
    listed = re.findall(r"(?m)^::: ritz\.(\w+)", (ROOT / "docs/reference/ritz.md").read_text())
    assert set(listed) == set(ritz.__all__) - {"gallery"}


def test_each_chart_finds_its_columns():
    tables = charts.charted_tables((ROOT / "docs/performance.md").read_text())
    assert tables.keys() == charts.CHARTS.keys()
    for name, table in tables.items():
        wanted = {column for panel in charts.CHARTS[name] for column in panel.columns}
        assert all(wanted <= row.keys() for row in table.values()), name
