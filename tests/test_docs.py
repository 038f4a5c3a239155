"""The Python blocks of the README and docs run, and print what the page says they print.

The README's shell blocks are run by .ci/run.
"""

import doctest
import importlib
import re

import matplotlib.pyplot as plt
import pytest
from support import ROOT

import pandas_cam

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PAGES = [page for page in PAGES if page.parent.name != "methods"]


def name(page):
    return str(page.relative_to(ROOT))


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=name)
@pytest.mark.filterwarnings("ignore::pandas_cam.CamWarning")
def test_code_blocks(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, printed = {}, ""
    for language, code in blocks(page):
        assert language in ("python", "text", "console") or (language, page.name) == (
            "sh",
            "README.md",
        )
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
            printed = capsys.readouterr().out
        elif language == "text":
            assert printed.split() == code.split()
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_and_scripts_exist(page):
    text = page.read_text("utf-8")
    paths = [page.parent / target for target in re.findall(r"\]\((?!http|#)([^)#]+)", text)]
    paths += [ROOT / script for script in re.findall(r"docs/studies/\w+\.py", text)]
    assert [path for path in paths if not path.exists()] == []


def test_every_method_has_an_example_and_every_estimator_its_sources():
    frame = pandas_cam.datasets.cohort()
    for accessor in (frame.cam, frame.to_xarray().cam):
        for method in [each for each in dir(accessor) if not each.startswith("_")]:
            doc = getattr(accessor, method).__doc__
            assert ">>>" in doc, method
            assert "mcar_pvalue" not in doc or "References" in doc, method


MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "pandas_cam").rglob("*.py"))
    if ">>>" in path.read_text("utf-8")
]


@pytest.mark.parametrize("module", MODULES)
def test_the_examples_in_docstrings(module):
    outcome = doctest.testmod(
        importlib.import_module(module),
        extraglobs={"pandas_cam": pandas_cam},
        optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS,
    )
    plt.close("all")
    assert outcome.attempted
    assert not outcome.failed
