"""Run the code in the docs, and save the picture that follows each block."""

import re

import matplotlib.pyplot as plt
from common import DOCS

BLOCK = re.compile(
    r"^```python\n(.*?)^```\n(?:\n!\[[^\]]*\]\(([^)]+)\))?", re.DOTALL | re.MULTILINE
)

if __name__ == "__main__":
    for page in ("tutorial.md", "curves.md", "gaps.md"):
        names: dict[str, object] = {}
        for code, picture in BLOCK.findall((DOCS / page).read_text("utf-8")):
            exec(code, names)
            if picture:
                plt.savefig(DOCS / picture, dpi=80)
            plt.close("all")
