"""The README and the manual say what the product does, and their commands run."""

import re
import runpy
import shlex
import subprocess

import pytest

from melanozoo.registry import entries, get_model, zoo
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)


def blocks(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run_blocks(page, folder, cli):
    """Run the page's commands in order, and count them. Those of `make` are the other tests'."""
    count = 0
    for language, text in blocks(page):
        if language == "python" and "dask_jobqueue" not in text:
            (folder / "block.py").write_text(text)
            runpy.run_path(str(folder / "block.py"))
            count += 1
        for line in text.replace("\\\n", " ").splitlines() if language == "sh" else ():
            words = shlex.split(line, comments=True)
            if words and words[0].endswith("melanozoo") and words[0] != "cd":
                status, _, errors = cli(*words[1:])
                assert status == 0, f"{line}\n{errors}"
                count += 1
            elif words and words[0] not in ("make", "python", "pip", "git", "cd"):
                subprocess.run(line, shell=True, check=True)
    return count


def test_the_readme_lists_each_model_with_its_question():
    readme = (ROOT / "README.md").read_text()
    for name in zoo():
        assert re.search(rf"`{name}`.* {re.escape(entries()[name].question)} ", readme)


@each_page
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists()


def test_a_model_of_ones_own(tmp_path, monkeypatch, cli, capsys):
    monkeypatch.chdir(tmp_path)
    assert run_blocks(ROOT / "docs" / "own-model.md", tmp_path, cli) == 1
    assert "free predicts better than slow" in capsys.readouterr().out
    assert "Prior sensitivity" in (tmp_path / "fits" / "decay" / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if any("melanozoo " in text for _, text in blocks(p))],
    ids=lambda path: path.stem,
)
def test_the_commands_run_with_short_chains(page, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    for model in map(get_model, zoo()):
        monkeypatch.setattr(model, "chains", 2)
        monkeypatch.setattr(model, "warmup", model.toy.warmup)
        monkeypatch.setattr(model, "draws", model.toy.draws)
    assert run_blocks(page, tmp_path, cli) > 0
