"""Running the manual's examples.

As a script it runs all pages, needs only qtorch, and takes the path of a copy of HAPT.
"""

import re
import shlex
import sys
from pathlib import Path

import numpy as np

from qtorch.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [page for page in PAGES if "```python" in page.read_text("utf-8")]


def code_blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def run_examples(page, hapt):
    """In the working directory, where it makes up the recording that the pages speak of."""
    walk = np.random.default_rng(0).normal(size=(300, 4)).cumsum(0)
    np.savetxt("wind.csv", walk, delimiter=",", header="u,v,w,T", comments="")
    names = {"__name__": "example"}
    for language, code in code_blocks(page):
        if language == "python":
            code = code.replace("HAPTDataModule()", f"HAPTDataModule({str(hapt)!r})")
            exec(compile(code, page.name, "exec"), names)
        for line in code.splitlines() if language == "sh" else ():
            if line.startswith("qtorch forecast"):
                assert main(shlex.split(line, comments=True)[1:]) == 0


if __name__ == "__main__":
    for page in WITH_EXAMPLES:
        run_examples(page, sys.argv[1])
