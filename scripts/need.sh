#!/bin/sh
# Installs the system packages that the named jobs need, or prints the command that would.
# Usage: scripts/need.sh build|test|lint|bench|pgo...
set -eu

PATH="$PATH:/usr/sbin"

# One tool a line: the job, a command that shows it is there, and its package for apt, dnf and brew.
tools() {
    cat <<'TOOLS'
build cc         build-essential gcc        -
build c++        build-essential gcc-c++    -
build cmake      cmake           cmake      cmake
test  curl       curl            curl       curl
test  python3    python3-venv    python3    python
test  npm        npm             npm        node
test  chromium   chromium        chromium   chromium
test  promtool   prometheus      prometheus prometheus
test  redis-server redis-server  redis      redis
test  haproxy    haproxy         haproxy    haproxy
lint  shellcheck shellcheck      ShellCheck shellcheck
lint  luacheck   lua-check       luacheck   luacheck
bench nginx      nginx-light     nginx      nginx
bench h2load     nghttp2-client  nghttp2    nghttp2
bench nghttpd    nghttp2-server  nghttp2    nghttp2
bench wrk        wrk             wrk        wrk
pgo   python3    python3-venv    python3    python
pgo   openssl    openssl         openssl    openssl
pgo   redis-server redis-server  redis      redis
TOOLS
}

has() {
    case $1 in
    # Debian's Python cannot make a virtual environment without a further package.
    python3) python3 -c 'import ensurepip' 2>/dev/null ;;
    *) command -v "$1" >/dev/null 2>&1 ;;
    esac
}

if ! has cargo; then
    echo "Rust is missing. Install it with this command, then try again:" >&2
    echo "  curl --proto '=https' --tlsv1.2 -sSf https://sh.rustup.rs | sh" >&2
    exit 1
fi

if has apt-get; then manager=apt; elif has dnf; then manager=dnf; elif has brew; then manager=brew; else manager=none; fi

missing=$(tools | while read -r job command apt dnf brew; do
    case " $* " in *" $job "*) has "$command" && continue ;; *) continue ;; esac
    case $manager in apt) echo "$apt" ;; dnf) echo "$dnf" ;; brew) echo "$brew" ;; *) echo "$command" ;; esac
done | grep -vx -- - | sort -u | xargs)
[ -n "$missing" ] || exit 0

case $manager in
apt) install="apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing" ;;
dnf) install="dnf install -y $missing" ;;
brew) install="brew install $missing" ;;
*)
    echo "Missing: $missing. Install with your system's package manager, then try again." >&2
    exit 1
    ;;
esac

if [ $manager = brew ] || [ "$(id -u)" = 0 ]; then
    echo "Installing what is missing: $missing"
    sh -c "$install"
elif has sudo && sudo -n true 2>/dev/null; then
    echo "Installing what is missing, with sudo: $missing"
    sudo sh -c "$install"
else
    echo "Missing: $missing. Install with this command, then try again:" >&2
    echo "  sudo sh -c '$install'" >&2
    exit 1
fi
