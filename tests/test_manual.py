"""The README's and the manual's examples run, and their links lead somewhere."""

import re
import shlex
import shutil
import tempfile
from pathlib import Path

import pytest

from qtorch.cli import main
from tests.experiments.samples import WRITERS, write_hapt
from tests.manual import PAGES, ROOT, WITH_EXAMPLES, code_blocks, run_examples


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page, write_hapt(tmp_path))
    shutil.copytree(ROOT / "configs", "configs")
    lines = [line for kind, code in code_blocks(page) if kind == "sh" for line in code.splitlines()]
    for line in lines:
        if line.startswith("qtorch fit"):
            words = shlex.split(line, comments=True)[1:]
            if write := WRITERS.get(words[2]):  # in place of a download, or the reader's own file
                words.append(f"--data.path={write(Path(tempfile.mkdtemp(dir=tmp_path)))}")
            assert main([*words, "--trainer.max_steps=1"]) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []
