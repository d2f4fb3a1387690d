"""A weekly run in a bucket that an ad-hoc one overtakes."""

from s3 import serving_s3

import cmma
from cmma.config import load_config
from cmma.flows.north_star import north_star
from cmma.pipeline.run import Run, past_runs
from helpers import small_project, stored_run


def test_the_flow_starts_again_after_an_overlapping_run(connected, tmp_path, monkeypatch):
    config, store, overlapping = small_project(tmp_path, 'name = "overlap"\noutput = "s3://lab/overlap"'), Run.store, []

    def overtaken_once(run, result):
        if not (run.ad_hoc or overlapping):
            overlapping.append(stored_run(config, leave_out=["e01"]).run.id)
        return store(run, result)

    monkeypatch.setattr(Run, "store", overtaken_once)
    with serving_s3():
        weekly = cmma.load_result(north_star(str(config)))
        assert [run.id for run in past_runs(load_config(config), print)] == [*overlapping, weekly.run.id]
