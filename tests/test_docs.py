"""The commands and examples in the README, docs/ and examples/ work."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib

import pytest

import cmma
from cmma.cli import main
from cmma.cli.parser import build_parser
from cmma.config import Config, Engine, Schedule, Source, load_config
from cmma.result.model import Candidate
from helpers import BASE, ROOT, analyze, project, source, stored_run

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("examples/*/README.md")]
# These take long or never end. Here they are only parsed; test_serve, test_install and test_flow run them.
RUN_ELSEWHERE = ("serve", "demo", "simulate")


def blocks(page, *languages):
    found = re.findall(r"```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    return [(language, text) for language, text in found if language in languages]


def pages_with(*languages):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, *languages)], ids=lambda page: str(page.relative_to(ROOT))
    )


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    return folder, stored_run(project(folder)).run.id


@pages_with("sh", "python")
def test_commands_and_python(page, connected, first_run, tmp_path, monkeypatch):
    (folder, run), namespace = first_run, {}
    monkeypatch.chdir(shutil.copytree(folder, tmp_path, symlinks=True, dirs_exist_ok=True))
    shutil.copytree(ROOT / "examples", "examples", ignore=shutil.ignore_patterns("data", "cmma-output"))
    for language, text in blocks(page, "sh", "python"):
        if language == "python" and "Automation" not in text:  # test_flow creates that one
            exec(text, namespace)
        for line in text.splitlines() if language == "sh" else ():
            program, *arguments = shlex.split(line.replace(" RUN", f" {run}"), comments=True)
            if program == "python":
                subprocess.run([sys.executable, *arguments], check=True)
            elif program == "make":
                subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True, capture_output=True)
            elif program == "cmma" and build_parser().parse_args(arguments).command not in RUN_ELSEWHERE:
                assert main(arguments) == 0, line
    if page.parent.name == "search":
        result = cmma.load_result("examples/search/cmma-output/latest")
        assert (result.verdict.status, result.verdict.contenders[0], len(result.verdict.contenders)) == (
            "tie",
            "ndcg",
            3,
        )


@pages_with("toml")
def test_configs_are_valid(page):
    for _, text in blocks(page, "toml"):
        settings = tomllib.loads(text)
        loaded = load_config({**BASE, "sources": [source("units", "units.csv")], **settings})
        assert loaded.model_fields_set >= settings.keys()


def test_the_example_of_covariances(tmp_path):
    ((_, text),) = blocks(ROOT / "docs" / "inputs.md", "csv")
    (tmp_path / "arms.csv").write_text(text)
    result = analyze(source("arms", tmp_path / "arms.csv"), candidates=["mrr"])
    assert (len(result.effects), result.excluded) == (2, [])
    assert not any("lack covariances" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("page", "models"), [("configuration", [Config, Source, Schedule, Engine]), ("results", [cmma.Result, Candidate])]
)
def test_every_key_is_documented(page, models):
    text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
    keys = {key for model in models for key in model.model_fields} - {"data"}
    assert [key for key in keys if not re.search(rf"[`.\[]{key}[`.\]]", text)] == []


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            assert (page.parent / path).exists(), (page, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", (page.parent / path).read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings], (
                    page,
                    anchor,
                )
