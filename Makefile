# Each target first installs what it needs and is missing.

export PATH := $(HOME)/.cargo/bin:$(PATH)
NEED := scripts/need.sh
TOOLS := tests/tools

.PHONY: run build build-pgo install test lint bench soak fuzz

run: ## Serve the demo from an unoptimized build, which is ready sooner
	@$(NEED) build
	cargo build --profile quick --locked
	target/quick/tiergate demo

build: ## Build target/release/tiergate
	@$(NEED) build
	cargo build --release --locked

build-pgo: ## Build target/pgo/tiergate, which is faster and takes over twice as long to build (Linux)
	@$(NEED) build bench pgo
	scripts/build-pgo.sh

install: ## Put tiergate on your PATH
	@$(NEED) build
	cargo install --path . --locked --target-dir target

test: ## Run every test
	@$(NEED) build test
	@scripts/test-tools.sh
	$(TOOLS)/venv/bin/python -B -m unittest discover --quiet scripts
	cargo test --locked

lint: ## Check formatting, lints and the direction of imports
	@$(NEED) build test lint
	@scripts/test-tools.sh
	cargo fmt --check
	rustfmt --check --edition 2024 fuzz/targets/*.rs
	cargo clippy --locked --all-targets -- -D warnings
	$(TOOLS)/venv/bin/python -B scripts/check_imports.py
	shellcheck .ci/run tests/guides/bin/tiergate tests/guides/*.sh scripts/*.sh benches/*.sh fuzz/run.sh
	scripts/lint-lua.sh
	$(TOOLS)/venv/bin/ruff check --quiet .
	$(TOOLS)/venv/bin/ruff format --quiet --check .
	$(TOOLS)/venv/bin/mypy --strict --cache-dir target/mypy benches/race scripts
	$(TOOLS)/node_modules/.bin/biome check
	$(TOOLS)/node_modules/.bin/tsc

bench: ## Time the decision, and race nginx, HAProxy, Traefik and bare Pingora (Linux)
	@$(NEED) build test bench
	@scripts/test-tools.sh
	cargo build --release --locked --features bare-pingora --bins --example bare_pingora --bench decision --bench formula --bench scale
	cargo bench --locked --features bare-pingora --bench decision --bench formula --bench scale
	$(TOOLS)/venv/bin/python -B benches/race/race.py --plot docs/performance.svg
	$(TOOLS)/venv/bin/python -B benches/race/streams.py
	$(TOOLS)/venv/bin/python -B benches/race/grpc_calls.py

soak: ## A ten-minute soak, a hundred kills and a full disk (Linux)
	@$(NEED) build test
	cargo test --release --locked --test soak -- --ignored --nocapture --test-threads 1

fuzz: ## Fuzz each parser for some minutes
	@$(NEED) build
	fuzz/run.sh
