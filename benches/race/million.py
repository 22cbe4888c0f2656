"""Compares two builds of tiergate on many keys, each with a tenant and counters: memory, and the time to start."""

import argparse
import json
import shutil
import socket
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from pathlib import Path

import servers
from servers import Server

# The journal then is just short of a fold, which is the longest that recovery gets.
REQUESTS_BEFORE_KILL = 700_000
# wrk prepares all its requests before it sends one.
KEYS_PER_LAP = 100_000
START_TIMEOUT = 300
# Sends each key of a file once, and then only asks for a path that costs nothing.
EACH_KEY_ONCE = """
local requests, sent, received = {}, -1, 0
function init(arguments)
  for key in io.lines(arguments[1]) do
    requests[#requests + 1] = "GET /v1/things/1 HTTP/1.1\\r\\nHost: api.test\\r\\nX-API-Key: " .. key .. "\\r\\n\\r\\n"
  end
end
function request()
  sent = sent + 1
  return requests[sent] or "GET / HTTP/1.1\\r\\nHost: api.test\\r\\n\\r\\n"
end
function response(status)
  received = received + (status == 200 and 1 or 0)
  if received == #requests then os.exit(42) end
end
"""


@dataclass
class Figures:
    megabytes: float
    most_megabytes: float
    clean_start: float
    start_after_kill: float


LABELS = (
    "Memory under load, median (MB)",
    "Memory under load, highest (MB)",
    "Start after a clean stop (s)",
    "Start after a kill (s)",
)


@dataclass
class Site:
    binary: Path
    folder: Path
    upstream: int

    @contextmanager
    def running(self) -> Iterator[tuple[Server, float]]:
        """The gateway, and the seconds that it took to respond. It is killed unless it has stopped."""
        port = servers.free_port()
        settings = {
            "listen": f"127.0.0.1:{port}",
            "upstream": f"http://127.0.0.1:{self.upstream}",
            "policy": str(servers.HERE.resolve() / "policy.toml"),
            "threads": 1,
            "admin.listen": f"127.0.0.1:{servers.free_port()}",
            "admin.token": servers.ADMIN_TOKEN,
            "store.path": "data",
        }
        (self.folder / "gateway.toml").write_text("".join(f"{k} = {json.dumps(v)}\n" for k, v in settings.items()))
        log, started = self.folder / "log", time.monotonic()
        with log.open("wb") as output:
            process = subprocess.Popen([self.binary, "run"], cwd=self.folder, stdout=output, stderr=output)
        server = Server(self.binary.name, port, process)
        try:
            while not responds(port):
                if process.poll() is not None or time.monotonic() > started + START_TIMEOUT:
                    raise SystemExit(f"{self.binary} did not start:\n{log.read_text()}")
                time.sleep(0.005)
            yield server, time.monotonic() - started
        finally:
            server.stop()

    def import_keys(self, count: int) -> None:
        with self.running() as (server, _):
            for first in range(0, count, 100_000):
                rows = (f"key-{n},tenant-{n},{servers.key(n)}\n" for n in range(first, min(count, first + 100_000)))
                (self.folder / "keys.csv").write_text("id,tenant,key\n" + "".join(rows))
                command = [str(self.binary), "keys", "import", "keys.csv"]
                subprocess.run(command, cwd=self.folder, check=True, stdout=subprocess.DEVNULL)
            stop_cleanly(server)

    def use_keys(self, server: Server, count: int, requests: int) -> list[float]:
        """Sends one request for each of so many keys, in a scattered order, and samples the memory meanwhile."""
        (self.folder / "once.lua").write_text(EACH_KEY_ONCE)
        samples = []
        for first in range(0, requests, KEYS_PER_LAP):
            keys = (servers.key(n * 7919 % count) for n in range(first, min(requests, first + KEYS_PER_LAP)))
            (self.folder / "keys.txt").write_text("\n".join(keys))
            command = f"wrk -t1 -c64 -d120s --timeout 60s -s once.lua http://127.0.0.1:{server.port} -- keys.txt"
            with subprocess.Popen(command.split(), cwd=self.folder, stdout=subprocess.DEVNULL) as wrk:
                while wrk.poll() is None:
                    time.sleep(0.1)
                    samples.append(server.megabytes())
            if wrk.returncode != 42:
                raise SystemExit(f"{self.binary} did not admit every key")
        return samples

    def measure(self, count: int) -> Figures:
        with self.running() as (server, _):
            filling = self.use_keys(server, count, count)
            full = self.use_keys(server, count, count)
            stop_cleanly(server)
        with self.running() as (server, clean_start):
            self.use_keys(server, count, min(count, REQUESTS_BEFORE_KILL))
        with self.running() as (_, start_after_kill):
            return Figures(statistics.median(full), max(filling + full), clean_start, start_after_kill)


def responds(port: int) -> bool:
    with socket.socket() as probe:
        if probe.connect_ex(("127.0.0.1", port)) != 0:
            return False
        probe.settimeout(START_TIMEOUT)
        probe.sendall(b"GET / HTTP/1.1\r\nHost: api.test\r\n\r\n")
        return probe.recv(4) == b"HTTP"


def stop_cleanly(server: Server) -> None:
    server.process.terminate()
    if server.process.wait(START_TIMEOUT) != 0:
        raise SystemExit(f"{server.name} did not stop cleanly")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("old", type=Path, help="the build to compare against, which also imports the keys")
    parser.add_argument("new", type=Path)
    parser.add_argument("count", type=int, nargs="?", default=1_000_000)
    arguments = parser.parse_args()
    servers.RELEASE.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="million-", dir=servers.RELEASE) as name:
        folder = Path(name).resolve()
        upstream = servers.upstream(folder)
        try:
            old = Site(arguments.old.resolve(), folder / "old", upstream.port)
            new = Site(arguments.new.resolve(), folder / "new", upstream.port)
            old.folder.mkdir()
            old.import_keys(arguments.count)
            shutil.copytree(old.folder, new.folder)
            figures = [astuple(site.measure(arguments.count)) for site in (old, new)]
        finally:
            upstream.stop()
    print(f"| {arguments.count:,} keys | Old | New | Ratio |\n|---|--:|--:|--:|")
    for label, before, after in zip(LABELS, *figures, strict=True):
        print(f"| {label} | {before:.2f} | {after:.2f} | {after / before:.2f} |")


if __name__ == "__main__":
    main()
