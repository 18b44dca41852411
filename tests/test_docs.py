"""Each page's examples run in order, in a folder that holds the checkout's examples."""

import re
import shlex
import shutil

import pytest

from gpa.job.config import Config, MatchingEntry, Output, ScanEntry, TableEntry, read_config
from tests.helpers import ROOT, cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```(python|console|yaml)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    for folder in ("configs", "scans", "tests/published"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, text in examples(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "yaml":
            named = re.match(r"# (\S+\.yaml)\n", text)
            path = tmp_path / (named[1] if named else "example.yaml")
            path.write_text(text, encoding="utf-8")
            read_config(path, [])
        else:
            for line in re.findall(r"^\$ gpa (.*)", text, re.M):
                assert cli(*shlex.split(line)).status == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_every_config_key_is_documented():
    text = "".join((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("config.md", "clouds.md"))
    keys = {key for section in (Config, MatchingEntry, Output, ScanEntry, TableEntry) for key in section.model_fields}
    assert {key for key in keys if f"`{key}`" not in text} == set()
