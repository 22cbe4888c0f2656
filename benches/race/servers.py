"""The upstream and the contestants: their configs, their processes and what they cost."""

import json
import os
import shutil
import signal
import socket
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
RELEASE = HERE.parent.parent / "target/release"
BARE_PINGORA = RELEASE / "examples/bare_pingora"
ADMIN_TOKEN = "the-admin-token-of-the-race"
# A race needs two cores, and training does with one.
CONTESTANT_CORE, LOAD_CORE = (sorted(os.sched_getaffinity(0)) * 2)[:2]


def key(index: int) -> str:
    return f"tg_{index:048x}"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


@dataclass
class Server:
    name: str
    port: int
    process: subprocess.Popen[bytes]

    def cpu_seconds(self) -> float:
        """User and kernel time of all its threads."""
        tasks = Path(f"/proc/{self.process.pid}/task").iterdir()
        return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9

    def megabytes(self) -> float:
        """Resident, without mapped files."""
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return sum(int(line.split()[1]) for line in lines if line.startswith(("RssAnon", "RssShmem"))) / 1000

    def stop(self) -> None:
        self.process.send_signal(signal.SIGKILL)
        self.process.wait()


def find(program: str | Path) -> str | None:
    return shutil.which(str(program), path=os.environ["PATH"] + ":/usr/sbin")


def start(name: str, port: int, core: int, folder: Path, *command: str | Path) -> Server:
    program = find(command[0]) or command[0]
    log = folder / f"{name}.log"
    with log.open("wb") as output:
        pinned = ["taskset", "-c", str(core), program, *command[1:]]
        server = Server(name, port, subprocess.Popen(pinned, cwd=folder, stdout=output, stderr=output))
    for _ in range(600):
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return server
        if server.process.poll() is not None:
            break
        time.sleep(0.1)
    server.stop()
    raise SystemExit(f"{name} did not start:\n{log.read_text()}")


def start_nginx(name: str, port: int, core: int, folder: Path, http: str) -> Server:
    temporary = "".join(f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (folder / f"{name}.conf").write_text(
        f"""daemon off; master_process off; pid {name}.pid; error_log stderr crit;
        events {{ worker_connections 4096; }}
        http {{ access_log off; keepalive_requests 1000000000; {temporary} {http} }}"""
    )
    return start(name, port, core, folder, "nginx", "-p", folder, "-c", f"{name}.conf")


def upstream(folder: Path) -> Server:
    port = free_port()
    (folder / "large").write_bytes(b"x" * 1_000_000)
    http = f"""sendfile on; default_type application/json; server {{ listen 127.0.0.1:{port};
        location / {{ return 200 '{{"id":1,"name":"a small answer"}}'; }}
        location = /large {{ root {folder}; }} }}"""
    return start_nginx("upstream", port, LOAD_CORE, folder, http)


def nginx(folder: Path, to: int, keys: int) -> Server:
    port = free_port()
    tenants = "\n".join(f"{key(index)} tenant-{index};" for index in range(keys))
    limits = "".join(f"limit_req zone={zone} burst=1000000 nodelay;" for zone in "abc")
    forward = f"""if ($tenant = "") {{ return 401; }} {limits} proxy_pass http://api; proxy_http_version 1.1;
        proxy_set_header Connection ""; proxy_set_header X-Tenant $tenant;
        proxy_set_header X-Forwarded-For $remote_addr;"""
    http = f"""map_hash_max_size 65536; map_hash_bucket_size 256; map $http_x_api_key $tenant {{ {tenants} }}
        limit_req_zone $tenant zone=a:10m rate=1000000r/s; limit_req_zone $http_x_api_key zone=b:10m rate=1000000r/s;
        limit_req_zone $tenant zone=c:10m rate=1000000r/s; limit_req_zone $tenant zone=tight:10m rate=1r/m;
        limit_req_status 429; proxy_max_temp_file_size 0; proxy_buffers 8 64k;
        upstream api {{ server 127.0.0.1:{to}; keepalive 128; keepalive_requests 1000000000; }}
        server {{ listen 127.0.0.1:{port};
            location / {{ {forward} }} location = /refused {{ {forward} limit_req zone=tight; }} }}"""
    return start_nginx("nginx", port, CONTESTANT_CORE, folder, http)


def haproxy(folder: Path, to: int, keys: int) -> Server:
    port = free_port()
    (folder / "keys.map").write_text("".join(f"{key(index)} tenant-{index}\n" for index in range(keys)))
    tables = "".join(
        f"backend {name}\n stick-table type string len 64 size 100k expire 1h store http_req_rate({period})\n"
        for name, period in (("a", "1m"), ("b", "15m"), ("c", "1h"))
    )
    over = " || ".join(f"{{ sc_http_req_rate({index}) gt 1000000000 }}" for index in range(3))
    (folder / "haproxy.cfg").write_text(
        f"""global\n nbthread 1\n maxconn 400
defaults\n mode http\n timeout connect 5s\n timeout client 60s\n timeout server 60s\n http-reuse always
{tables}frontend race
 bind 127.0.0.1:{port}
 http-request set-var(txn.tenant) req.hdr(x-api-key),map_str({folder}/keys.map)
 http-request return status 401 unless {{ var(txn.tenant) -m found }}
 http-request track-sc0 var(txn.tenant) table a
 http-request track-sc1 req.hdr(x-api-key) table b
 http-request track-sc2 var(txn.tenant) table c
 http-request return status 429 if {over} || {{ path /refused }}
 http-request set-header X-Tenant %[var(txn.tenant)]
 option forwardfor
 default_backend api
backend api\n server one 127.0.0.1:{to}
"""
    )
    return start("HAProxy", port, CONTESTANT_CORE, folder, "haproxy", "-db", "-f", "haproxy.cfg")


def traefik(folder: Path, to: int) -> Server:
    """It has no table of keys without a plugin, so it checks only their form."""
    port = free_port()

    def limit(average: int, period: str) -> object:
        by_key = {"requestHeaderName": "X-API-Key"}
        return {"rateLimit": {"average": average, "burst": average, "period": period, "sourceCriterion": by_key}}

    def router(rule: str, limits: list[str]) -> object:
        has_key = "HeaderRegexp(`X-API-Key`, `^tg_[0-9a-f]{48}$`)"
        return {"rule": f"{rule} && {has_key}", "middlewares": limits, "service": "api"}

    http = {
        "routers": {"all": router("PathPrefix(`/`)", [*"abc"]), "tight": router("Path(`/refused`)", [*"abc", "tight"])},
        "middlewares": {**{name: limit(1_000_000, "1s") for name in "abc"}, "tight": limit(1, "1h")},
        "services": {"api": {"loadBalancer": {"servers": [{"url": f"http://127.0.0.1:{to}"}]}}},
    }
    (folder / "routes.yml").write_text(json.dumps({"http": http}))
    options = (f"--entrypoints.race.address=127.0.0.1:{port}", "--providers.file.filename=routes.yml")
    offline = ("--global.checknewversion=false", "--global.sendanonymoususage=false")
    server = start("Traefik", port, CONTESTANT_CORE, folder, "traefik", *options, *offline)
    # It listens before it has read its routes.
    time.sleep(3)
    return server


def bare_pingora(folder: Path, to: int) -> Server:
    port = free_port()
    return start("bare Pingora", port, CONTESTANT_CORE, folder, BARE_PINGORA, f"127.0.0.1:{port}", f"127.0.0.1:{to}")


def tiergate(folder: Path, to: int, keys: int, name: str = "tiergate", binary: Path = RELEASE / "tiergate") -> Server:
    """Its keys are imported into the store, as a deployment's would be. A restart drops what that left in memory."""
    port, config = free_port(), folder / f"{name}.toml"
    config.write_text(
        f"""listen = "127.0.0.1:{port}"\nupstream = "http://127.0.0.1:{to}"\npolicy = "{HERE}/policy.toml"\nthreads = 1
        admin = {{ listen = "127.0.0.1:{free_port()}", token = "{ADMIN_TOKEN}" }}
        store.path = "{name}"\nauth.jwt.public_key_file = "public.pem"\n"""
    )
    run = (binary, "run", "--config", config)
    server = start(name, port, CONTESTANT_CORE, folder, *run)
    try:
        for first in range(0, keys, 100_000):
            rows = (f"key-{index},tenant-{index},{key(index)}\n" for index in range(first, min(keys, first + 100_000)))
            (folder / "keys.csv").write_text("id,tenant,key\n" + "".join(rows))
            command = [binary, "--config", config, "keys", "import", folder / "keys.csv"]
            subprocess.run([str(part) for part in command], check=True, stdout=subprocess.DEVNULL)
    finally:
        server.stop()
    return start(name, port, CONTESTANT_CORE, folder, *run)
