"""Run the Python in the docs' pages. A block of `text` right after a block of code is its output.

As a program, it rewrites those outputs, and the pictures that the code saves, in the given pages or
in all of them.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

ROOT = Path(__file__).parents[1]
_BLOCK = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
_NUMBER = re.compile(r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?")
PAGES = [
    path for path in sorted((ROOT / "docs").rglob("*.md")) if _BLOCK.search(path.read_text("utf-8"))
]


def with_fresh_outputs(page: str, names: dict | None = None) -> str:
    """The page's code runs in the current folder, and leaves its variables in `names`."""
    import matplotlib.pyplot as plt

    names = {} if names is None else names

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # a page prints those that it discusses
            exec(block[1], names)
        output = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"```python\n{block[1]}```" + f"\n\n```text\n{output}```" * bool(output)

    try:
        return _BLOCK.sub(run, page)
    finally:
        plt.close("all")


def outputs_in(page: str) -> tuple[list[str], list[float]]:
    """Their words, and apart from those their numbers, whose last digit may vary by machine."""
    text = "\n".join(block[2] or "" for block in _BLOCK.finditer(page))
    return _NUMBER.sub(" ", text).split(), [float(x) for x in _NUMBER.findall(text)]


def refresh(path: Path) -> None:
    page = path.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        path.write_text(with_fresh_outputs(page), "utf-8")
        for picture in Path().glob("*.png"):
            if f"images/{picture.name}" in page:
                shutil.copy(picture, ROOT / "docs/images")


if __name__ == "__main__":
    for given in sys.argv[1:] or PAGES:
        refresh(Path(given).resolve())
