"""Run the tutorial, and update its figures and its printed output.

Usage: python docs/scripts/tutorial.py
"""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import matplotlib
from PIL import Image

DOCS = Path(__file__).resolve().parents[1]

# A block of code, and the block of output that may follow it.
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n.*?```\n)?", re.DOTALL)


def main() -> None:
    matplotlib.use("agg")
    page, namespace = DOCS / "tutorial.md", {}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(example[1], namespace)
        printed = f"\n```text\n{output.getvalue()}```\n" if output.getvalue() else ""
        return f"```python\n{example[1]}```\n{printed}"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(EXAMPLE.sub(run, page.read_text()))
        for figure in Path().glob("*.png"):  # a palette makes the files a third of the size
            small = Image.open(figure).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
            small.save(DOCS / "figures" / f"tutorial-{figure.name}", optimize=True)


if __name__ == "__main__":
    main()
