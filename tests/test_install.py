"""The wheel holds one package, and the demo runs from it outside the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile

import cmma
from helpers import ROOT, command


def test_the_demo_runs_from_the_wheel(tmp_path):
    checkout, site = tmp_path / "checkout", tmp_path / "site"
    shutil.copytree(
        ROOT, checkout, symlinks=True, ignore=shutil.ignore_patterns(".*", "data", "cmma-*", "*.egg-info", "build")
    )
    build = "import setuptools.build_meta as backend, sys; backend.build_wheel(sys.argv[1])"
    subprocess.run([sys.executable, "-c", build, tmp_path], cwd=checkout, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    assert {path.name for path in site.iterdir()} == {"cmma", f"cmma-{cmma.__version__}.dist-info"}
    for folder in ("flows", "tasks", "sql", "report"):
        files = [{path.name for path in (root / "cmma" / folder).glob("*.*")} for root in (site, ROOT / "src")]
        assert files[0] == files[1]

    environment = os.environ | {"PYTHONPATH": str(site), "PREFECT_HOME": str(tmp_path / "prefect")}
    where = (
        "import cmma.flows, cmma.sql, cmma.tasks; print(cmma.flows.__file__, cmma.sql.__file__, cmma.tasks.__file__)"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", where], env=environment, cwd=tmp_path, text=True).count(
            str(site)
        )
        == 3
    )
    done = command("demo", cwd=tmp_path, env=environment)
    assert "Traceback" not in done.stderr
    assert "planted as" in done.stdout

    result = cmma.load_result(tmp_path / "cmma-demo" / "cmma-output" / "latest")
    outcomes = {name: candidate.outcome for name, candidate in result.candidates.items()}
    assert outcomes == {
        "mrr": "winner",
        "ndcg": "explained_away",
        "sessions": "no_benefit",
        "saved_items": "not_relevant",
    }
    low, high = result.candidates["mrr"].lift.ci
    assert low < 0.0604 < high
    planted = {"sample_ratio_mismatch", "no_control", "infinite_value", "empty_cells", "missing_covariate"}
    assert {row["reason"] for row in result.excluded} == planted
