"""Races tiergate against nginx, HAProxy, Traefik and a bare Pingora proxy on loopback. Linux, two cores or more."""

import argparse
import json
import statistics
import subprocess
import tempfile
import time
from contextlib import ExitStack
from dataclasses import astuple, dataclass, replace
from pathlib import Path

import jwt
import plot
import servers
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from servers import Server

KEYS = 10_000
CONNECTIONS = 64
CHECKING = ("tiergate", "nginx", "HAProxy")
LIMITING = (*CHECKING, "Traefik")
ALL = (*LIMITING, "bare Pingora")
BY_JWT = "tiergate, by JWT"
MILLION = "tiergate, a million keys"
CREDENTIALS = {BY_JWT: "tokens", MILLION: "million"}
# Long enough to take in the folds of the journal and the saving of when keys were used.
MILLION_LAPS, MILLION_SECONDS = 15, 5


@dataclass(frozen=True)
class Case:
    name: str
    path: str
    runners: tuple[str, ...]
    passes: bool = True
    # The file of credentials, unless CREDENTIALS names one for the runner.
    credentials: str = "keys"
    body_bytes: int = 0
    yardstick: str = "nginx"


CASES = (
    Case("forwarded", "/v1/things/1", ("tiergate", BY_JWT, *ALL[1:])),
    Case("refused", "/refused", LIMITING, passes=False),
    Case("bad key", "/v1/things/1", CHECKING, passes=False, credentials="bad"),
    Case("one hot tenant", "/v1/things/1", CHECKING, credentials="hot"),
    Case("500-byte POST", "/v1/things/1", ALL, body_bytes=500),
    Case("1 MB response", "/large", ALL),
    Case("at half of nginx's rate", "/v1/things/1", ALL),
    Case("a million keys", "/v1/things/1", ("tiergate", MILLION), yardstick="tiergate"),
)


@dataclass
class Lap:
    requests: float
    cpu_micros: float
    rate: float
    p99_millis: float
    megabytes: float
    # Of the CPU, to that of the case's yardstick in the same round.
    ratio: float = 1


def write_credentials(folder: Path, million: bool) -> None:
    private = rsa.generate_private_key(public_exponent=65537, key_size=2048)
    public = private.public_key().public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    (folder / "public.pem").write_bytes(public)
    expires = int(time.time()) + 86_400
    claims = ({"sub": f"user-{index}", "tenant": f"tenant-{index}", "exp": expires} for index in range(KEYS))
    lines = {
        "keys": [f"X-API-Key: {servers.key(index)}" for index in range(KEYS)],
        "hot": [f"X-API-Key: {servers.key(0)}"],
        "bad": [f"X-API-Key: {servers.key(index)}x" for index in range(KEYS)],
        "tokens": [f"Authorization: Bearer {jwt.encode(claim, private, 'RS256')}" for claim in claims],
        # A step that shares no factor with a million visits every key, in a scattered order.
        "million": [f"X-API-Key: {servers.key(index * 7919 % 1_000_000)}" for index in range(1_000_000 * million)],
    }
    for name, headers in lines.items():
        (folder / f"{name}.txt").write_text("\n".join(headers))


def run_lap(folder: Path, server: Server, case: Case, seconds: int, pause_millis: int) -> Lap:
    script = servers.HERE / "requests.lua"
    wrk = f"taskset -c {servers.LOAD_CORE} wrk -t1 -c{CONNECTIONS} -d{seconds}s --timeout 10s".split()
    url = f"http://127.0.0.1:{server.port}{case.path}"
    before = server.cpu_seconds()
    credentials = folder / f"{CREDENTIALS.get(server.name, case.credentials)}.txt"
    command = [*wrk, "-s", str(script), url, "--", str(credentials), str(pause_millis), str(case.body_bytes)]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    cpu = server.cpu_seconds() - before
    result = json.loads(output.splitlines()[-1])
    # Each tenant's first request to /refused passes.
    unexpected = result["refused"] if case.passes else result["requests"] - result["refused"] - KEYS
    if unexpected > 0 or result["broken"] > 0:
        raise SystemExit(f"{server.name} gave wrong answers in the case '{case.name}': {result}")
    requests = result["requests"]
    return Lap(requests, cpu / requests * 1e6, requests / result["seconds"], result["p99"] / 1000, server.megabytes())


def median(laps: tuple[Lap, ...]) -> Lap:
    return Lap(*(statistics.median(values) for values in zip(*map(astuple, laps), strict=True)))


def with_ratios(laps: list[Lap], present: list[Server], case: Case) -> list[Lap]:
    yardstick = laps[[server.name for server in present].index(case.yardstick)]
    return [replace(lap, ratio=lap.cpu_micros / yardstick.cpu_micros) for lap in laps]


def run_laps(folder: Path, present: list[Server], case: Case, laps: int, seconds: int, pause_millis: int) -> list[Lap]:
    rounds = [[run_lap(folder, server, case, seconds, pause_millis) for server in present] for _ in range(laps)]
    return [median(own) for own in zip(*(with_ratios(laps, present, case) for laps in rounds), strict=True)]


def run_long_laps(folder: Path, present: list[Server], case: Case) -> list[Lap]:
    """Counts all CPU from the first lap to the last, so also what a server does while it waits its turn."""
    before = [server.cpu_seconds() for server in present]
    rounds = [[run_lap(folder, server, case, MILLION_SECONDS, 0) for server in present] for _ in range(MILLION_LAPS)]
    totals = [
        replace(median(own), cpu_micros=(server.cpu_seconds() - start) / sum(lap.requests for lap in own) * 1e6)
        for server, start, own in zip(present, before, zip(*rounds, strict=True), strict=True)
    ]
    return with_ratios(totals, present, case)


def race(
    folder: Path, runners: dict[str, Server], cases: list[Case], laps: int, seconds: int
) -> dict[tuple[str, str], Lap]:
    results: dict[tuple[str, str], Lap] = {}
    for case in cases:
        pause = 0
        if case.name.startswith("at half"):
            full_rate = run_lap(folder, runners["nginx"], case, seconds, 0).rate
            pause = max(1, round(CONNECTIONS * 1000 / (full_rate / 2)))
        present = [runners[name] for name in case.runners if name in runners]
        for server in present:
            run_lap(folder, server, case, 45 if server.name == MILLION else 2, pause)
        if MILLION in case.runners:
            medians = run_long_laps(folder, present, case)
        else:
            medians = run_laps(folder, present, case, laps, seconds, pause)
        for server, lap in zip(present, medians, strict=True):
            results[case.name, server.name] = lap
            row = (
                f"{lap.cpu_micros:.1f} | {lap.ratio:.2f} | {lap.rate:,.0f} | {lap.p99_millis:.2f} | {lap.megabytes:.0f}"
            )
            print(f"| {case.name} | {server.name} | {row} |", flush=True)
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--laps", type=int, default=7, choices=range(1, 21))
    parser.add_argument("--seconds", type=int, default=2, choices=range(1, 61), help="of each lap")
    parser.add_argument("--cases", nargs="+", choices=[case.name for case in CASES], help="run only these")
    parser.add_argument("--without", nargs="+", choices=[BY_JWT, *ALL[2:]], default=[], help="servers to leave out")
    parser.add_argument("--build", nargs=2, action="append", default=[], metavar=("NAME", "BINARY"), help="race it too")
    parser.add_argument("--plot", type=Path, help="where to write the plot, as SVG")
    arguments = parser.parse_args()
    builds = {f"tiergate, {name}": Path(binary).resolve() for name, binary in arguments.build}
    cases = [
        case if MILLION in case.runners else replace(case, runners=("tiergate", *builds, *case.runners[1:]))
        for case in CASES
        if case.name in (arguments.cases or [case.name])
    ]
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="race-", dir=servers.RELEASE)))
        runners: dict[str, Server] = {}

        def enter(server: Server) -> int:
            stack.callback(server.stop)
            runners[server.name] = server
            return server.port

        million = CASES[-1] in cases
        write_credentials(folder, million)
        upstream = enter(servers.upstream(folder))
        enter(servers.tiergate(folder, upstream, KEYS))
        enter(servers.nginx(folder, upstream, KEYS))
        enter(servers.haproxy(folder, upstream, KEYS))
        if servers.find("traefik") and "Traefik" not in arguments.without:
            enter(servers.traefik(folder, upstream))
        if servers.find(servers.BARE_PINGORA):
            enter(servers.bare_pingora(folder, upstream))
        for name, binary in builds.items():
            enter(servers.tiergate(folder, upstream, KEYS, name, binary))
        runners[BY_JWT] = replace(runners["tiergate"], name=BY_JWT)
        if million:
            enter(servers.tiergate(folder, upstream, 1_000_000, MILLION))
        print("| Case | Server | CPU per request (µs) | Ratio | Requests a second | p99 (ms) | Memory (MB) |")
        print("|---|---|--:|--:|--:|--:|--:|")
        racing = {name: server for name, server in runners.items() if name not in arguments.without}
        results = race(folder, racing, cases, arguments.laps, arguments.seconds)
    if arguments.plot:
        plotted = ("forwarded", "refused", "bad key")
        arguments.plot.write_text(
            plot.bars({name: lap.cpu_micros for name, lap in results.items() if name[0] in plotted})
        )


if __name__ == "__main__":
    main()
