"""The code in the README and the docs runs, and the reference is complete."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import dcnet
from dcnet._cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def run(folder, *arguments):
    environment = os.environ | {
        "MPLBACKEND": "Agg",
        "PYTHONPATH": str(Path(dcnet.__file__).parents[1]),
    }
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_the_code_runs_and_prints_what_is_shown(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    printed = run(tmp_path, "page.py")
    assert all(shown in printed for shown in blocks(page, "text"))


@pytest.fixture
def files(tmp_path):
    data = dcnet.datasets.load_collaboration()
    data.events.to_csv(tmp_path / "events.csv", index=False)
    data.nodes.to_excel(tmp_path / "nodes.xlsx", index=False)
    return tmp_path


def test_the_documented_command(files, monkeypatch):
    monkeypatch.chdir(files)
    assert (
        main(shlex.split(blocks(ROOT / "docs" / "files.md", "sh")[0].replace("\\\n", ""))[1:]) == 0
    )
    assert (files / "curves.csv").exists() and (files / "report.html").exists()


def test_the_papers_application(files):
    printed = run(
        files, ROOT / "docs" / "examples" / "collaboration.py", "events.csv", "nodes.xlsx"
    )
    assert printed.count("the null is rejected") == 3
    assert len(list(files.glob("*.png"))) == 3


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    public = [name for name in (*dcnet.__all__, *dir(dcnet.DCCoxNetworkResults)) if name[0] != "_"]
    assert [name for name in public if not re.search(rf"[`.]{name}\b", reference)] == []
