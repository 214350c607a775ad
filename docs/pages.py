"""Run the code in the README and the manual. As a script, it draws their figures anew.

The Python blocks of a page run in order. A text block right after one is what it prints, where
"..." stands for anything. An image right after either is the figure that it draws.
"""

import contextlib
import doctest
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]

_BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<printed>.*?)^```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<image>[^)]*)\))?",
    re.MULTILINE | re.DOTALL,
)


def blocks(page: Path) -> list[re.Match]:
    return list(_BLOCK.finditer(page.read_text("utf-8")))


def run(page: Path, draw: bool = False) -> list[str]:
    """Run a page in an empty folder. Return where its results differ from those that it shows."""
    names, faults = {"__name__": "__main__"}, []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in blocks(page):
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(compile(block["code"], page.name, "exec"), names)
            shown, printed = block["printed"], output.getvalue()
            if shown and not doctest.OutputChecker().check_output(shown, printed, doctest.ELLIPSIS):
                faults.append(f"{page.name} shows\n{shown}but prints\n{printed}")
            if block["image"] and not plt.get_fignums():
                faults.append(f"{page.name} shows {block['image']}, but draws nothing")
            elif block["image"] and draw:
                plt.savefig(page.parent / block["image"], dpi=110, metadata={"Software": None})
            plt.close("all")
    return faults


if __name__ == "__main__":
    chosen = [Path(name).resolve() for name in sys.argv[1:]] or PAGES
    sys.exit("\n".join(fault for page in chosen for fault in run(page, draw=True)) or None)
