"""A moto server on loopback, with one bucket named lab."""

import logging
from contextlib import contextmanager
from threading import Thread

import botocore.session
import fsspec
import pytest
from moto.server import create_backend_app
from werkzeug.serving import make_server

SECRET = "s3cret-Key"


class Store:
    """Records each request, and can spoil those that `spoils` picks: by an HTTP status, or by hanging up."""

    def __init__(self):
        self.moto, self.requests, self.spoils = create_backend_app("s3"), [], None

    def __call__(self, environ, respond):
        self.requests.append(line := f"{environ['REQUEST_METHOD']} {environ['PATH_INFO']}?{environ['QUERY_STRING']}")
        if (how := self.spoils and self.spoils(line)) == "hang up":
            environ["werkzeug.socket"].shutdown(2)
            raise ConnectionError
        if how:
            respond(how, [("Content-Type", "application/xml")])
            return [f"<Error><Code>AccessDenied</Code><Message>No, {SECRET}</Message></Error>".encode()]
        return self.moto(environ, respond)


@contextmanager
def serving_s3():
    logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
    server = make_server("127.0.0.1", 0, store := Store(), threaded=True)
    Thread(target=server.serve_forever, daemon=True).start()
    settings = {"ENDPOINT_URL": f"http://127.0.0.1:{server.port}", "ACCESS_KEY_ID": "id", "SECRET_ACCESS_KEY": SECRET}
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (
            settings | {"DEFAULT_REGION": "us-east-1", "EC2_METADATA_DISABLED": "true", "MAX_ATTEMPTS": "1"}
        ).items():
            patch.setenv(f"AWS_{name}", value)
        patch.setattr(fsspec.get_filesystem_class("s3"), "retries", 3)
        client = botocore.session.get_session().create_client("s3")
        client.create_bucket(Bucket="lab")
        store.put = lambda key, text: client.put_object(Bucket="lab", Key=key, Body=text.encode())
        yield store
    server.shutdown()
    fsspec.get_filesystem_class("s3").clear_instance_cache()
