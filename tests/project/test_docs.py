"""The examples in the README and the docs run as written."""

import re
import shlex

import matplotlib
import pytest
import write_reference
import yaml
from support import OSTIA, ROOT

import rhd_dask
from rhd_dask.ops.jobs.config import load_job

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, rhd, tmp_path):
    matplotlib.use("agg")
    text, session = page.read_text(), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
        if language == "python":
            exec(code, session)
        elif language == "yaml":
            (tmp_path / "job.yaml").write_text(code)
            assert load_job("job.yaml", {}, [], None).inputs and yaml.safe_load(code)
        elif language == "sh":
            for line in re.findall(r"^rhd (.*)", code, re.M):
                rhd(*shlex.split(line.replace("$SST", str(OSTIA)), comments=True))
        elif language == "text":
            printed = rhd_dask.summary(session["result"])
            assert printed.startswith(code.removesuffix("  ...\n"))
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.M) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_table_has_a_title(page):
    before_tables = re.findall(r"^(.*)\n\n\|", page.read_text(), re.M)
    assert [line for line in before_tables if not line.startswith(("#", "**"))] == []


def test_the_reference_and_the_citation_follow_the_code():
    assert write_reference.PAGE.read_text() == write_reference.page(), "run write_reference.py"
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == rhd_dask.__version__
