"""An output on the servers that stand in for S3 and Azure, run by `make test-engines`."""

import base64
import os
import shutil
import socket
import subprocess
from contextlib import contextmanager

import fsspec
import pytest

import cmma
from cmma.cli import main
from cmma.common.errors import OvertakenError
from cmma.config import load_config
from cmma.pipeline.run import open_run
from helpers import (
    analyze,
    as_effects,
    assert_same_effects,
    free_port,
    stored_project,
    stored_run,
    unit_rows,
    wait_for,
    write,
)

SECRET = "not-a-real-secret"


@contextmanager
def listening(name, port, *arguments, **environment):
    program = shutil.which(name) or pytest.skip(f"{name} is not on the PATH")
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([program, *map(str, arguments)], env=os.environ | environment, **quiet) as process:

        def is_up():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        try:
            wait_for(is_up, name, 60)
            yield
        finally:
            process.terminate()


@pytest.fixture(scope="module", params=["s3", "az"])
def bucket(request, tmp_path_factory):
    port, folder = free_port(), tmp_path_factory.mktemp("objects")
    if request.param == "s3":
        own = {"ROOT_USER": "tester", "ROOT_PASSWORD": SECRET, "BROWSER": "off", "UPDATE": "off"}
        own = {f"MINIO_{name}": value for name, value in own.items()}
        server = listening("minio", port, "server", folder, "--address", f"127.0.0.1:{port}", **own)
        client = {"ENDPOINT_URL": f"http://127.0.0.1:{port}", "ACCESS_KEY_ID": "tester", "SECRET_ACCESS_KEY": SECRET}
        client = {f"AWS_{name}": value for name, value in (client | {"EC2_METADATA_DISABLED": "true"}).items()}
    else:
        key = base64.b64encode(SECRET.encode()).decode()
        flags = ["--blobHost", "127.0.0.1", "--blobPort", port, "--disableTelemetry", "--skipApiVersionCheck"]
        server = listening("azurite-blob", port, *flags, "--location", folder, AZURITE_ACCOUNTS=f"tester:{key}")
        address = f"AccountName=tester;AccountKey={key};BlobEndpoint=http://127.0.0.1:{port}/tester"
        client = {"AZURE_STORAGE_CONNECTION_STRING": f"DefaultEndpointsProtocol=http;{address}"}
    with server, pytest.MonkeyPatch.context() as patch:
        for name, value in client.items():
            patch.setenv(name, value)
        fsspec.filesystem(request.param).mkdir("lab")
        yield f"{request.param}://lab"


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_an_earlier_output_moves_there_and_overlapping_runs_lose_nothing(bucket, tmp_path, version):
    config, old = stored_project(version, tmp_path)
    config.write_text(f'output = "{bucket}/{version}"\n{config.read_text()}')
    assert main(["history", str(config), "--move-from", str(tmp_path / "cmma-output")]) == 0
    with open_run(load_config(config), {}, print) as slow:
        result, quick = slow.analysis.complete(), stored_run(config)
        with pytest.raises(OvertakenError):
            slow.store(result)
    last = stored_run(config)
    assert [past.id for past in last.run.history] == [old.run.id, quick.run.id]
    assert_same_effects(cmma.load_result(f"{bucket}/{version}/latest"), old)


def test_sources_are_read_from_there(bucket, tmp_path):
    path = write(effects := as_effects(unit_rows(8, 30)), tmp_path / "effects.csv")
    with fsspec.open(f"{bucket}/exports/effects.csv", "wb") as stream:
        stream.write(path.read_bytes())
    assert_same_effects(analyze({"kind": "effects", "path": f"{bucket}/exports/*.csv"}), effects)
