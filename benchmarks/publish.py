"""Storing results, and putting their tables and figures into the manual."""

import json
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parent.parent
RESULTS = ROOT / "benchmarks" / "results"
#: The page of the tables that are too fine for the manual.
DETAILS = RESULTS / "README.md"


def machine():
    """Describe the hardware and the main libraries."""
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    libraries = ", ".join(f"{name} {version(name)}" for name in ("scikit-learn", "numpy", "numba"))
    return f"{found[1] if found else platform.machine()}, {os.cpu_count()} cores; {libraries}"


def read(name):
    path = RESULTS / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def write(name, results):
    """Store results, with five significant digits and one line for each top-level entry."""
    short = json.loads(json.dumps(results), parse_float=lambda text: float(f"{float(text):.5g}"))
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in short.items()]
    (RESULTS / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def put_table(page, name, header, rows):
    """Replace what stands between ``<!-- name -->`` and ``<!-- end -->`` in a docs page."""
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(table, end="\n\n")
    path, pattern = ROOT / "docs" / page, rf"(<!-- {name} -->\n).*?(<!-- end -->)"
    text = re.sub(pattern, lambda m: f"{m[1]}\n{table}\n\n{m[2]}", path.read_text(), flags=re.S)
    path.write_text(text)


def put_figure(figure, name):
    figure.savefig(ROOT / "docs" / "figures" / f"{name}.png", dpi=80)
