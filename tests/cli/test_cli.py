"""The command line, the config's errors, and the package's boundaries."""

import json
import re
import subprocess
import sys

import pytest
from report.stores import analyze_store, metric_store

import cmma
from cmma.cli import main
from cmma.result.numbers import with_interval
from helpers import command, project, stored_run

SOURCE = '\n[[sources]]\nkind = "units"\npath = "units.csv"\n'
GOOD = 'kpi = "gmv"\ncandidates = ["mrr"]\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('kpi = "gmv"\ncandidate = ["mrr"]' + SOURCE, 'candidate: unknown key. Did you mean "candidates"?'),
        (GOOD + SOURCE + 'contorl = "a"', 'sources #1, contorl: unknown key. Did you mean "control"?'),
        (GOOD + SOURCE + "max_degree = 2", "Move it above the first [section]"),
        (GOOD + SOURCE + 'columns = { experimnt = "a" }', 'Did you mean "experiment"?'),
        (GOOD + SOURCE.replace('"units"', '"unit"'), "'units', 'arms'"),
        (GOOD + 'lower_is_better = ["mr"]' + SOURCE, 'lower_is_better: unknown name "mr"'),
        (GOOD + "noise_correlation = 2" + SOURCE, "noise_correlation: Input should be less than 1"),
        (GOOD + 'schedule = { timezone = "Europe/Londn" }' + SOURCE, 'Did you mean "Europe/London"?'),
        ('kpi = "gmv"\ncandidates = ["GMV"]' + SOURCE, "gmv may stand only once"),
        ('kpi = "gmv"\ncandidates = []' + SOURCE, "at least 1 item"),
        (GOOD, "sources: this key is required"),
        ("kpi = gmv", "not valid TOML"),
        (GOOD + SOURCE, "units.csv: no file matches"),
        (None, "no such file"),
    ],
)
def test_a_fault_exits_with_2_and_one_message(tmp_path, capsys, text, words):
    if text:
        (tmp_path / "cmma.toml").write_text(text)
    assert main(["analyze", str(tmp_path / "cmma.toml"), "--json"]) == 2
    shown = capsys.readouterr()
    assert shown.out == ""
    assert words in shown.err
    assert "cmma.toml" in shown.err
    assert shown.err.count("\n") == 1


@pytest.mark.slow
def test_analyze_prints_strict_json_alone_and_stores_nothing(tmp_path, clean):
    project(tmp_path)
    before = set(tmp_path.rglob("*"))
    done = command("analyze", "--json", cwd=tmp_path)
    result = json.loads(done.stdout, parse_constant=pytest.fail)
    assert (done.stderr, set(tmp_path.rglob("*"))) == ("", before)
    assert result["schema_version"] == 1
    assert result["verdict"].keys() >= {"status", "north_star", "contenders", "explanation"}
    assert result["effects"][0].keys() == {"experiment", "arm", "metric", "effect", "se"}
    for fit in ("corrected", "paper"):
        assert result["candidates"]["mrr"][fit].keys() >= {"degree", "coef", "se", "ci"}
    assert result["candidates"]["mrr"]["lift"]["ci"] == pytest.approx(clean.candidates["mrr"].lift.ci)


def test_check_shows_what_was_read(tmp_path, capsys):
    assert main(["check", str(project(tmp_path))]) == 0
    shown = capsys.readouterr().out
    assert "Covariate team: 3 levels" in shown
    assert "30 of 30 trials can be used, from 24 experiments" in shown


@pytest.mark.slow
def test_plan_reads_the_latest_run(tmp_path, capsys):
    config = project(tmp_path)
    assert main(["plan", str(config), "--change", "10%"]) == 2
    headline = stored_run(config).verdict.headline
    assert main(["plan", str(config), "--change", "10%"]) == 0
    assert capsys.readouterr().out.splitlines()[0].endswith(re.search(r"gmv by (.*?\)\.)", headline)[1])
    assert main(["plan", str(config), "--candidate", "mrr", "--change=-40"]) == 0
    assert "outside the observed range" in capsys.readouterr().out


def test_plan_adds_up_several_changes(tmp_path, capsys):
    result, latest = analyze_store(metric_store()), tmp_path / "cmma-output" / "latest"
    latest.mkdir(parents=True)
    (latest / "result.json").write_text(result.to_json())
    (tmp_path / "cmma.toml").write_text(GOOD + SOURCE)

    def plan(flags):
        return main(["plan", str(tmp_path / "cmma.toml"), *flags.split()]), "".join(capsys.readouterr())

    expected = result.plan({"clicks": 0.02, "latency": 0.01}).kpi_change_relative
    assert expected.estimate == pytest.approx(0.6 * 0.02 - 0.3 * 0.01, rel=0.1)
    for flags in (
        "--change clicks=2% --change latency=1%",
        f"--change 2% --change latency={0.01 * result.baselines['latency']}",
        "--candidate latency --change 1% --change clicks=2%",
    ):
        code, shown = plan(flags)
        assert (code, f"which is {with_interval(expected, percent=True)}." in shown) == (0, True)
    for flags, words in (
        ("--change clics=2%", 'Did you mean "clicks"?'),
        ("--change clicks=", "not a number"),
        ("--candidate latency --change clicks=2%", "no --change is for latency"),
    ):
        code, shown = plan(flags)
        assert (code, words in shown) == (2, True)


def test_init_and_demo_never_overwrite(tmp_path, capsys):
    config = project(tmp_path)
    text = config.read_text()
    assert main(["init", str(tmp_path / "units"), "--config", str(config)]) == 2
    assert main(["demo", str(tmp_path)]) == 2
    assert config.read_text() == text


def test_importing_and_fitting_load_neither_prefect_nor_great_expectations():
    script = "import sys, cmma; [getattr(cmma, name) for name in cmma.__all__]; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "cmma.stats.public" in loaded
    assert not {"prefect", "great_expectations"} & set(loaded)


def test_a_result_from_a_newer_release_is_refused(tmp_path):
    (tmp_path / "result.json").write_text('{"schema_version": 2}')
    with pytest.raises(cmma.InputError, match="newer release"):
        cmma.load_result(tmp_path)
