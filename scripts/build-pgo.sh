#!/bin/sh
# Builds target/pgo/tiergate with profile-guided optimization: an instrumented build, a training run, and a second build.
set -eu
cd "$(dirname "$0")/.."

out=$PWD/target/pgo
host=$(rustc -vV | sed -n 's/^host: //p')
llvm=$(rustc -vV | sed -n 's/^LLVM version: \([0-9]*\).*/\1/p')

# A profile can be read only by the version of LLVM that wrote it.
find_profdata() {
    for tool in "$(rustc --print sysroot)/lib/rustlib/$host/bin/llvm-profdata" "llvm-profdata-$llvm" llvm-profdata; do
        if "$tool" --version 2>/dev/null | grep -q "version $llvm\."; then
            echo "$tool"
            return
        fi
    done
    return 1
}

if ! find_profdata >/dev/null; then
    rustup component add llvm-tools || true
fi
if ! profdata=$(find_profdata); then
    echo "The llvm-profdata of LLVM $llvm is missing. Install it with one of these commands, then try again:" >&2
    echo "  rustup component add llvm-tools" >&2
    echo "  sudo apt-get install llvm-$llvm" >&2
    exit 1
fi

# With a target named, the flags do not reach build scripts.
build() {
    cargo build --release --locked --bin tiergate --target "$host" --target-dir "$out" \
        --config "target.$host.rustflags = ['$1']"
}
if [ -n "${RUSTFLAGS+set}${CARGO_ENCODED_RUSTFLAGS+set}" ]; then
    echo "Unset RUSTFLAGS and CARGO_ENCODED_RUSTFLAGS, which would replace the flags of this build." >&2
    exit 1
fi

rm -rf "$out/profiles"
build "-Cprofile-generate=$out/profiles"
python3 -B benches/race/train.py "$out/$host/release/tiergate"
"$profdata" merge -o "$out/tiergate.profdata" "$out/profiles"
build "-Cprofile-use=$out/tiergate.profdata"
cp "$out/$host/release/tiergate" "$out/tiergate"
echo "Built $out/tiergate"
