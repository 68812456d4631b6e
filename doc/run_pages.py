"""Run the code of the README and the manual, and renew the pictures and output that they show.

    python doc/run_pages.py [PAGE.md ...]

A page's `python` blocks run in turn, as one script, in an empty folder. Directly after one,
a `text` block gets what it printed, and an image link gets the figure that it drew.
"""

import contextlib
import io
import re
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
from joblib import cpu_count

HERE = Path(__file__).resolve().parent
BLOCK = re.compile(
    r"^```python\n(?P<code>(?:(?!```).*\n)*)```\n"
    r"(?:\n```text\n(?P<output>(?:(?!```).*\n)*)```\n)?"
    r"(?:\n!\[[^]]*\]\((?P<picture>[^)]+)\))?",
    re.MULTILINE,
)
PICTURE = re.compile(r"^!\[", re.MULTILINE)
STYLE = {"figure.figsize": (6.4, 3.8), "figure.constrained_layout.use": True, "savefig.dpi": 110}


def run_block(block, page, scope):
    """The block's text, with its output renewed."""
    code = "\n" * block.string.count("\n", 0, block.start("code")) + block["code"]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(code, str(page), "exec"), scope)
    if block["picture"]:
        if not plt.get_fignums():
            raise RuntimeError(f"The code before {block['picture']} in {page} draws nothing.")
        plt.savefig(page.parent / block["picture"], metadata={"Software": None})
    plt.close("all")
    if block["output"] is None:
        return block[0]
    output = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
    start, end = block.span("output")
    return block.string[block.start() : start] + output + block.string[end : block.end()]


def run_page(page):
    text, scope = page.read_text("utf-8"), {"__name__": "__main__"}
    if len(PICTURE.findall(text)) != sum(bool(block["picture"]) for block in BLOCK.finditer(text)):
        raise RuntimeError(f"A picture in {page} does not follow the code that draws it.")
    plt.switch_backend("agg")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), plt.rc_context(STYLE):
        renewed = BLOCK.sub(lambda block: run_block(block, page, scope), text)
    if renewed != text:
        page.write_text(renewed, "utf-8")


if __name__ == "__main__":
    pages = [Path(name).resolve() for name in sys.argv[1:]]
    pages = pages or [HERE.parent / "README.md", *sorted(HERE.glob("*.md"))]
    with ProcessPoolExecutor(min(len(pages), cpu_count()), max_tasks_per_child=1) as pool:
        list(pool.map(run_page, pages))
