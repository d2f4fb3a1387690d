"""The commands and examples in the README, docs/ and examples/ work."""

import re
import runpy
import shlex
import shutil
import subprocess
import tomllib

import pytest

import cmma
from cmma.cli import main
from cmma.cli.init.guess import guess_file
from cmma.cli.parser import build_parser
from cmma.config import Alerts, Config, Engine, Metric, Quality, Schedule, Source, load_config
from cmma.config.sections import Impact
from cmma.result.candidates import Candidate
from cmma.store.queries import Resources, connect
from cmma.tables.files import SourceFile
from helpers import BASE, ROOT, analyze, project, source, stored_run

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("examples/*/README.md")]
# These take long or never end. Here they are only parsed; test_serve, test_install and test_flow run them.
RUN_ELSEWHERE = ("serve", "demo", "simulate")


def blocks(page, *languages):
    found = re.findall(r"```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    return [(language, text) for language, text in found if language in languages]


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    """A project after one run, which several pages start with."""
    config = project(tmp_path_factory.mktemp("project"))
    return config.parent, stored_run(config).run.id


def run_without_prefect(path, overrides):
    """The flow runs the same stages, and tests/flows has what it adds."""
    return stored_run(path, **overrides), "report.html"


def with_its_group(page):
    """Only a page on the flow needs the server, and each worker that needs one has to start its own."""
    group = "server" if any("cmma.flows" in text for _, text in blocks(page, "python")) else "docs"
    marks = [pytest.mark.slow, pytest.mark.xdist_group(group)]
    return pytest.param(page, group == "server", marks=marks, id=str(page.relative_to(ROOT)))


@pytest.mark.parametrize(("page", "in_flow"), [with_its_group(page) for page in PAGES if blocks(page, "sh", "python")])
def test_commands_and_python(page, in_flow, first_run, tmp_path, monkeypatch, capsys, request):
    (folder, run), namespace = first_run, {}
    if in_flow:
        request.getfixturevalue("connected")
    else:
        monkeypatch.setattr("cmma.cli.commands._run_flow", run_without_prefect)
    monkeypatch.chdir(shutil.copytree(folder, tmp_path, symlinks=True, dirs_exist_ok=True))
    shutil.copytree(ROOT / "examples", "examples", ignore=shutil.ignore_patterns("data", "cmma-output"))
    shop = tmp_path / "examples" / "events" / "simulate.py"
    shop.write_text(shop.read_text().replace("16, 4, 5000", "12, 4, 2000"))  # weeks, tests and users that still suffice
    for language, text in blocks(page, "sh", "python"):
        if language == "python":
            exec(text, namespace)
        for line in text.splitlines() if language == "sh" else ():
            program, *arguments = shlex.split(line.replace(" RUN", f" {run}"), comments=True)
            if program == "python":
                (script,) = arguments
                runpy.run_path(script, run_name="__main__")
            elif program == "make":
                subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True, capture_output=True)
            elif (program, arguments) == ("cmma", ["run"]):
                continue  # `first_run` stands for it
            elif program == "cmma" and build_parser().parse_args(arguments).command not in RUN_ELSEWHERE:
                assert main(arguments) == 0, line
    if page.name == "tutorial.md":
        printed = {" ".join(line.split()) for line in capsys.readouterr().out.splitlines()}
        shown = {" ".join(line.split()) for _, text in blocks(page, "text") for line in text.splitlines()}
        assert shown - printed == {"…"}
    if page.name == "offline.md":
        assert "The step that leads to ndcg is offline_ndcg" in capsys.readouterr().out
    if page.parent.name == "events":
        result = cmma.load_result("examples/events/cmma-output/latest")
        low, high = result.candidates["ctr"].lift.ci
        assert (result.verdict.north_star, low < 0.1 < high) == ("ctr", True)
    if page.parent.name == "search":
        result = cmma.load_result("examples/search/cmma-output/latest")
        assert [sorted(driver.metrics) for driver in result.drivers] == [["map", "mrr", "ndcg"]]
        assert [tie.reason for tie in result.verdict.ties] == ["not_moved_apart"]
        assert max(result.candidates, key=lambda name: result.candidates[name].lift.estimate) == "ndcg"


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "toml")], ids=lambda page: page.name)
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
    assert "no_covariances" not in [notice.code for notice in result.notices]


@pytest.mark.parametrize(
    ("page", "models"),
    [
        ("configuration", [Config, Source, Metric, Schedule, Alerts, Engine, Impact, Quality]),
        ("results", [cmma.Result, Candidate]),
    ],
)
def test_every_key_is_documented(page, models):
    text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
    keys = {key for model in models for key in model.model_fields} - {"data"}
    assert [key for key in keys if not re.search(rf"[`.\[]{key}[`.\]]", text)] == []


def test_the_reference_names_no_key_that_the_config_lacks():
    text = (ROOT / "docs" / "configuration.md").read_text(encoding="utf-8")
    named = {
        key.split(".")[-1]
        for cell in re.findall(r"^\| (`.*?) \|", text, re.MULTILINE)
        for key in re.findall(r"`(.*?)`", cell)
    }
    assert "kpi" in named
    assert (
        named
        - {
            key
            for model in (Config, Source, Metric, Schedule, Alerts, Engine, Impact, Quality)
            for key in model.model_fields
        }
        == set()
    )


@pytest.mark.parametrize(
    "text", [text for _, text in blocks(ROOT / "docs" / "shapes.md", "csv")], ids=lambda text: text[:40]
)
def test_init_recognises_each_shape_that_is_shown(text, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with connect(Resources(Engine(), tmp_path)) as db:
        file = SourceFile("a.csv", tmp_path / "a.csv", "", "a")
        guess = guess_file(db, file, Source(kind="units", path="a.csv"), tmp_path, is_alone=True)
    assert guess.metrics in (["gmv"], ["gmv", "clicks"], ["orders", "signups"])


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
