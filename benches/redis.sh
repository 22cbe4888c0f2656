#!/usr/bin/env bash
# Three-limit decisions a second and latency, on one Redis and on the embedded store.
# Needs wrk, nginx, redis-server and python3. Everything runs on loopback.
#
# usage: benches/redis.sh [BINARY [BASELINE]]
# With BASELINE, another build of the gateway, it also compares what the two cost Redis.
# The environment may set DURATION (seconds), ROUNDS, CONNECTIONS, THREADS and TENANTS.
set -euo pipefail

binary=$(realpath "${1:-$(dirname "$0")/../target/release/tiergate}")
baseline=${2:+$(realpath "$2")}
duration=${DURATION:-5}
rounds=${ROUNDS:-3}
connections=${CONNECTIONS:-128}
threads=${THREADS:-1}
tenants=${TENANTS:-1000}

fail() {
  echo "$*" >&2
  exit 1
}

PATH=$PATH:/usr/sbin
for program in "$binary" ${baseline:+"$baseline"} wrk nginx redis-server redis-cli python3; do
  command -v "$program" >/dev/null || fail "$program is missing"
done

folder=$(mktemp -d)
clean_up() {
  jobs -p | xargs -r kill 2>/dev/null || true
  wait
  rm -rf "$folder"
}
trap clean_up EXIT
cd "$folder"

free_port() {
  python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])'
}

# usage: wait_for LOG TEXT
wait_for() {
  for _ in $(seq 300); do
    grep -qs "$2" "$1" && return
    sleep 0.1
  done
  fail "$(cat "$1")"
}

upstream_port=$(free_port)
cat >nginx.conf <<EOF
daemon off;
master_process off;
pid nginx.pid;
events { worker_connections 4096; }
http {
  access_log off;
  keepalive_requests 100000000;
  client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
  server { listen 127.0.0.1:$upstream_port; location / { return 200 "ok"; } }
}
EOF
nginx -p "$folder" -c nginx.conf -e stderr &
wait_for nginx.pid .

redis_port=$(free_port)
redis-server --bind 127.0.0.1 --port "$redis_port" --save '' --appendonly yes >redis.log &
wait_for redis.log 'Ready to accept'

cat >policy.toml <<'EOF'
[plans.free]
[limits]
burst = { kind = "bucket", period = "1s", per = "key", on = "request", max = 1_000_000 }
minute = { kind = "fixed", period = "1m", per = "tenant", on = "request", max = 100_000_000 }
quota = { kind = "fixed", period = "month", per = "tenant", on = "request", max = 1_000_000_000 }
EOF

cat >requests.lua <<EOF
local requests, sent = {}, 0
function init()
  for i = 1, $tenants do requests[i] = wrk.format("GET", "/", { ["X-API-Key"] = "a-key-for-the-benchmark-" .. i }) end
end
function request()
  sent = sent + 1
  return requests[sent % $tenants + 1]
end
function done(summary, latency)
  local errors = summary.errors
  io.write(string.format("%d %d %d %d %d\n", summary.requests, summary.requests / summary.duration * 1e6,
    latency:percentile(50), latency:percentile(99),
    errors.status + errors.connect + errors.read + errors.write + errors.timeout))
end
EOF

# usage: load URL CONNECTIONS SECONDS. Sets requests, rate, median and p99.
load() {
  local errors
  read -r requests rate median p99 errors < <(wrk -t1 -c"$2" -d"$3s" -s requests.lua "$1" | tail -1)
  [[ $errors == 0 ]] || fail "$errors of $requests requests failed: $(tail -5 gateway.log)"
}

redis_cpu_microseconds() {
  redis-cli -p "$redis_port" info cpu | awk -F: '/^used_cpu_(sys|user):/ { sum += $2 } END { printf "%.0f", sum * 1e6 }'
}

# usage: start_gateway BINARY STORE_SETTINGS. Sets gateway and url.
start_gateway() {
  {
    printf 'listen = "127.0.0.1:0"\nupstream = "http://127.0.0.1:%s"\n' "$upstream_port"
    printf 'policy = "policy.toml"\nthreads = %s\nadmin.listen = "127.0.0.1:0"\n%s\n' "$threads" "$2"
    for i in $(seq "$tenants"); do
      printf '[[keys]]\nid = "k%s"\nkey = "a-key-for-the-benchmark-%s"\ntenant = "t%s"\n' "$i" "$i" "$i"
    done
  } >gateway.toml
  rm -rf gateway.log data
  "$1" run >gateway.log 2>&1 &
  gateway=$!
  wait_for gateway.log 'admin listening on'
  url=$(grep -m1 -o 'listening on http://[0-9.:]*' gateway.log | cut -d' ' -f3)
  load "$url" "$connections" 1
}

# usage: measure NAME BINARY STORE_SETTINGS. Prints a row, and adds it to the file `rows`.
measure() {
  local before cpu throughput
  redis-cli -p "$redis_port" flushall >/dev/null
  start_gateway "$2" "$3"
  before=$(redis_cpu_microseconds)
  load "$url" "$connections" "$duration"
  cpu=$(awk "BEGIN { printf \"%.2f\", ($(redis_cpu_microseconds) - $before) / $requests }")
  throughput=$rate
  load "$url" 1 1
  row "$1" "$throughput" "$median" "$p99" "$cpu" | tee -a rows
  kill "$gateway"
  wait "$gateway"
}

row() {
  printf '%-10s %12s %12s %12s %14s\n' "$@"
}

# usage: median_of NAME COLUMN
median_of() {
  awk -v name="$1" -v column="$2" '$1 == name { print $column }' rows | sort -n | sed -n "$(((rounds + 1) / 2))p"
}

echo "$(nproc) cores, $threads gateway threads, $(redis-server --version | cut -d' ' -f1-3) with appendonly yes"
row store decisions/s 'median us' 'p99 us' 'Redis CPU us'
on_redis="store.url = \"redis://127.0.0.1:$redis_port\""
# They take turns, so that a change in the machine's speed affects all alike.
for _ in $(seq "$rounds"); do
  measure embedded "$binary" ''
  measure redis "$binary" "$on_redis"
  [[ -z $baseline ]] || measure baseline "$baseline" "$on_redis"
done

echo "medians of $rounds rounds:"
echo "decisions/s on Redis: $(median_of redis 2)"
echo "added latency: $(($(median_of redis 3) - $(median_of embedded 3))) us"
awk -v cpu="$(median_of redis 5)" -v baseline="$(median_of baseline 5)" 'BEGIN {
  printf "Redis CPU time per decision: %s us, so at most %d decisions/s on a core of its own\n", cpu, 1e6 / cpu
  if (baseline) printf "against the baseline: %.3f times its %s us\n", cpu / baseline, baseline
  printf "estimate for 1,000,000 requests/s: %d primaries at 60%% load\n", cpu / 0.6 + 0.999
}'
