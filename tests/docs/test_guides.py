"""The README and the guides work as typed. `guide.py` says which of their blocks are run."""

import re

import pytest

from tests.docs.guide import blocks, follow
from tests.needs import ROOT

OWN_TEST = ("deployment.md",)
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if page.name not in OWN_TEST]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(block.runs for block in blocks(page))], ids=lambda page: page.name
)
def test_a_guide_runs(page, tmp_path):
    follow(page, tmp_path)


def test_a_command_that_fails_fails_its_guide(tmp_path):
    (page := tmp_path / "page.md").write_text(
        "<!-- file: a -->\n```text\none\n```\n<!-- not run: no such tool -->\n```sh\nnothing\n```\n"
        "```sh\ncat a\n```\n\n   ```sh\n   cat b\n   cat a\n   ```\n"
    )
    with pytest.raises(AssertionError, match=r"page\.md, line 13"):
        follow(page, tmp_path)


def test_no_command_hides_in_a_block_that_is_not_run():
    hidden = [
        f"{page.name}, line {block.line}"
        for page in PAGES
        for block in blocks(page)
        if block.language not in ("sh", "python") and re.search(r"(?m)^(\$ )?ssr [a-z]+ ", block.text)
    ]
    assert hidden == []
