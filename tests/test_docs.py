"""The Python blocks of the README and docs run, and print what the page says they print.

The README's shell blocks are run by .ci/run.
"""

import re

import matplotlib.pyplot as plt
import pytest
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
@pytest.mark.filterwarnings("ignore::pandas_cam.CamWarning")
def test_code_blocks(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, printed = {}, ""
    for language, code in blocks(page):
        assert language in ("python", "text") or (language, page.name) == ("sh", "README.md")
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
            printed = capsys.readouterr().out
        elif language == "text":
            assert printed.split() == code.split()
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_scripts_exist(page):
    text = page.read_text("utf-8")
    paths = [page.parent / target for target in re.findall(r"\]\((?!http|#)([^)#]+)", text)]
    paths += [ROOT / script for script in re.findall(r"docs/studies/\w+\.py", text)]
    assert [path for path in paths if not path.exists()] == []
