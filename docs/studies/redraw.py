"""Run the code in the docs, and save the picture that follows each block."""

import re

import matplotlib.pyplot as plt
from common import DOCS, kept, some

PARTS = "start", "guides", "recipes"
BLOCK = re.compile(
    r"^```python\n(.*?)^```\n(?:\n!\[[^\]]*\]\(([^)]+)\))?", re.DOTALL | re.MULTILINE
)

if __name__ == "__main__":
    for page in (page for part in PARTS for page in some(sorted(DOCS.glob(f"{part}/*.md")))):
        names: dict[str, object] = {}
        for code, picture in BLOCK.findall(page.read_text("utf-8")):
            exec(code, names)
            if picture:
                plt.savefig(kept(page.parent / picture), dpi=80)
            plt.close("all")
