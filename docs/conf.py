"""Build with: sphinx-build -W docs build/site"""

import subprocess
import sys
from pathlib import Path

from sklearn_wbsgd import __version__

project = "sklearn-wbsgd"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
default_role = "code"
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_use_ivar = True
strip_signature_backslash = True  # lets napoleon keep the trailing underscores of attributes

DOCS = Path(__file__).parent


def run_examples(app, name, source):
    """On the examples page, follow each heading that links a script with its code and output."""
    if name != "examples":
        return
    for script in sorted(DOCS.glob("examples/*.py")):
        figure = Path(app.doctreedir) / f"{script.stem}.png"
        figure.parent.mkdir(parents=True, exist_ok=True)
        printed = subprocess.check_output([sys.executable, script, figure], text=True)
        parts = [f"```{{literalinclude}} examples/{script.name}\n```"]
        if printed:
            parts.append(f"```text\n{printed}```")
        if figure.exists():
            parts.append(f"![What {script.name} draws](/{figure.resolve()})")
        link = f"[{script.name}](examples/{script.name})."
        if link not in source[0]:
            raise RuntimeError(f"examples.md does not list {script.name}")
        source[0] = source[0].replace(link, "\n\n".join([link, *parts]))


def setup(app):
    app.connect("source-read", run_examples)
