"""Runs a mix of traffic through an instrumented binary, for `make build-pgo`. Linux only; all of it is on loopback.

The compiler makes code small, and not fast, if no training runs it. So the mix has every kind of busy gateway in it.
"""

import argparse
import base64
import hmac
import json
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import grpc_calls
import servers
import streams

KEYS = 5000
JWT_SECRET = "the secret of the tokens in the training"
# What a client library sends besides.
USUAL = ("accept: application/json", "accept-encoding: gzip, deflate", "x-client-version: 4.2.0")
JSON = ("content-type: application/json",)
GRPC = ("content-type: application/grpc", "te: trailers", "grpc-timeout: 60S")


def token() -> str:
    def encode(part: bytes) -> bytes:
        return base64.urlsafe_b64encode(part).rstrip(b"=")

    claims = {"sub": "ann", "tenant": "tenant-1", "exp": int(time.time()) + 86_400}
    signed = b".".join(encode(json.dumps(part).encode()) for part in ({"alg": "HS256", "typ": "JWT"}, claims))
    return (signed + b"." + encode(hmac.digest(JWT_SECRET.encode(), signed, "sha256"))).decode()


@dataclass(frozen=True)
class Load:
    path: str
    requests: int
    status: str = "2xx"
    credential: str = f"x-api-key: {servers.key(0)}"
    headers: tuple[str, ...] = USUAL
    body: bytes = b""
    http2: bool = False


MIX = (
    Load("/v1/things/1", 20_000),
    Load("/v1/things/2?fields=name,size", 10_000, credential=f"authorization: Bearer {token()}"),
    Load("/v1/things/3", 10_000, http2=True),
    Load("/v1/things/4", 10_000, headers=USUAL + JSON, body=streams.PRICED_REQUEST),
    Load("/v1/search?q=a+few+words", 5000),
    Load("/v1/trial", 20_000, status="4xx"),
    Load("/v1/things/1", 10_000, status="4xx", credential="x-api-key: tg_no_such_key"),
    Load("/v1/speech", 5000, headers=JSON, body=streams.PRICED_REQUEST),
    Load("/model/events/50000", 500, headers=JSON, body=streams.STREAM_REQUEST),
    Load("/model/small/0", 2000, headers=JSON, body=b"{}"),
    Load("/large", 200),
    Load(f"/{grpc_calls.METHOD}", 20_000, headers=GRPC, body=grpc_calls.MESSAGE, http2=True),
    Load("/usage", 1000),
)


def run(folder: Path, *command: str | Path) -> str:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600, check=False)
    if done.returncode != 0:
        raise SystemExit(f"{command[0]} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def send(folder: Path, url: str, load: Load, share: float) -> None:
    count = int(load.requests * share)
    (folder / "body").write_bytes(load.body)
    options = [f"-n{count}", "-c4", "-m4" if load.http2 else "--h1", *(["-dbody"] if load.body else [])]
    headers = (f"--header={header}" for header in (load.credential, *load.headers))
    output = run(folder, "h2load", *options, *headers, url + load.path)
    # The first request of a trial passes.
    if not any(f" {right} {load.status}" in output for right in (count, count - 1)):
        raise SystemExit(f"{load.path} got wrong responses:\n{output}")


def send_with_many_keys(folder: Path, url: str, path: str) -> None:
    wrk = ("wrk", "-t1", "-c64", "-d2s", "-s", servers.HERE / "requests.lua")
    run(folder, *wrk, url + path, "--", "keys.txt", "0", "0")


@contextmanager
def gateway(folder: Path, binary: Path, port: int) -> Iterator[None]:
    """It writes its profile only if it stops cleanly."""
    server = servers.start("tiergate", port, servers.CONTESTANT_CORE, folder, binary, "run")
    try:
        yield
        server.process.terminate()
        server.process.wait(60)
    finally:
        server.stop()


def train(folder: Path, binary: Path, upstreams: str, settings: str, share: float) -> None:
    port = servers.free_port()
    (folder / "gateway.toml").write_text(
        f"""listen = "127.0.0.1:{port}"\npolicy = "{servers.HERE}/training.toml"\nthreads = 1
        admin = {{ listen = "127.0.0.1:{servers.free_port()}", token = "{servers.ADMIN_TOKEN}" }}
        auth.jwt.secret = "{JWT_SECRET}"\n{upstreams}\n{settings}"""
    )
    url = f"{'https' if 'tls' in settings else 'http'}://127.0.0.1:{port}"
    with gateway(folder, binary, port):
        run(folder, binary, "keys", "import", "keys.csv")
        for load in MIX:
            send(folder, url, load, share)
    with gateway(folder, binary, port):
        for path in ("/v1/things/1", "/v1/trial"):
            send_with_many_keys(folder, url, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    binary = parser.parse_args().binary.resolve()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))

        def enter(server: servers.Server) -> int:
            stack.callback(server.stop)
            return server.port

        keys = [servers.key(index) for index in range(KEYS)]
        rows = (f"key-{index},tenant-{index},{key}\n" for index, key in enumerate(keys))
        (folder / "keys.csv").write_text("id,tenant,key\n" + "".join(rows))
        (folder / "keys.txt").write_text("\n".join(f"X-API-Key: {key}" for key in keys))
        upstreams = f"""upstreams.default.url = "http://127.0.0.1:{enter(servers.upstream(folder))}"
            upstreams.model.url = "http://127.0.0.1:{stack.enter_context(streams.upstream())}"
            upstreams.grpc = {{ url = "http://127.0.0.1:{enter(grpc_calls.upstream(folder))}", http2 = true }}"""
        train(folder, binary, upstreams, "", share=1)

        port = servers.free_port()
        redis = ("redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", "")
        enter(servers.start("Redis", port, servers.LOAD_CORE, folder, *redis))
        certificate = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout key.pem -out cert.pem"
        run(folder, "openssl", *certificate.split())
        fleet = f"""store.url = "redis://127.0.0.1:{port}"\nlog.access = "access.log"
            tls = {{ cert_file = "cert.pem", key_file = "key.pem" }}"""
        train(folder, binary, upstreams, fleet, share=0.25)
        run(folder, binary, "simulate", "access.log")


if __name__ == "__main__":
    main()
