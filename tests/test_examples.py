"""The examples, and the Python in the README and the manual, run as written."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = {
    page.name: code
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (code := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), flags=re.S))
}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda path: path.name
)
def test_an_example_prints_or_draws(path):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}
    printed = subprocess.check_output([sys.executable, path, "figure.png"], env=environment)
    assert printed or Path("figure.png").exists()


@pytest.mark.parametrize("page", PAGES)
def test_the_code_of_a_page_runs_and_checks_itself(page):
    code = "\n".join(PAGES[page])
    assert "assert " in code
    exec(code, {"__name__": "__main__"})
