"""The examples in the README and the docs run as written."""

import re
import shlex

import matplotlib
import pytest
import yaml
from support import OSTIA, ROOT

from rhd_dask.jobs.config import SECTIONS, load_job
from rhd_dask.results.schema import VARIABLES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, rhd, tmp_path):
    matplotlib.use("agg")
    text = page.read_text()
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
        if language == "python":
            exec(code, {})
        elif language == "yaml":
            (tmp_path / "job.yaml").write_text(code)
            assert load_job("job.yaml", {}, [], None).inputs and yaml.safe_load(code)
        elif language == "sh":
            for line in re.findall(r"^rhd (.*)", code, re.M):
                rhd(*shlex.split(line.replace("$SST", str(OSTIA)), comments=True))
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_every_variable_and_option_is_documented():
    """By its whole name: a variable in backticks, an option also as its flag or as a key."""
    text = "".join(page.read_text() for page in PAGES)
    assert [name for name in VARIABLES if f"`{name}`" not in text] == []
    undocumented = []
    for group in SECTIONS.values():
        for name, field in group.model_fields.items():
            flag = ((field.json_schema_extra or {}).get("flag") or name).replace("_", "-")
            if not re.search(rf"`{name}[`=:]|--{flag}(?![\w-])", text):
                undocumented.append(name)
    assert undocumented == []
