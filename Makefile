# Each target does its own set-up. TORCH=cpu takes the CPU build of torch, which spares Linux
# some gigabytes of CUDA libraries that streamfuse never uses.
PYTHON ?= python3
PORT ?= 9092
BIN := .venv/bin
PIP := $(BIN)/uv pip install --quiet $(if $(TORCH),--torch-backend $(TORCH))
INSTALL := $(PIP) --compile-bytecode --python $(BIN)/python
KERNELS := streamfuse/compiled.pxd $(shell grep -rl --include='*.py' '^from streamfuse.compiled' streamfuse)
# One process more than two cores, since the tests on Kafka mostly wait.
PYTEST := pytest --numprocesses 3 --dist loadgroup

.PHONY: demo kernels test lowest image-test lint broker bench figures schemas

demo: .venv/.run ## The daemon, an embedded broker and a simulated instrument
	$(BIN)/streamfuse demo $(if $(FOR),--for $(FOR))

kernels: .venv/.kernels ## Compile the modules that have changed

test: .venv/.kernels ## All tests, with Apache Kafka itself; ARGS go to pytest
	$(BIN)/$(PYTEST) $(ARGS)

lowest: .venv/.lowest ## The same, with the lowest allowed version of each direct dependency
	.venv/lowest/bin/$(PYTEST) $(ARGS)

image-test: .venv/.dev ## As root: build the image with buildah, and run its daemon on Kafka
	$(BIN)/pytest tests/deploy/built_image.py $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

broker: .venv/.dev ## A throwaway Apache Kafka on 127.0.0.1:$(PORT)
	$(BIN)/python -m tests.broker $(PORT)

bench: .venv/.kernels .venv/.quix ## The table in docs/performance.md; ARGS name some of its parts
	$(BIN)/python -m benchmarks $(ARGS)

figures: .venv/.kernels ## The plots and the table in docs/method.md
	$(BIN)/python -m benchmarks.accuracy

schemas: .venv/.run ## docs/schemas, after a change to the configuration or a message
	for kind in $$($(BIN)/python -c 'from streamfuse.commands.schema import SCHEMAS; print(*SCHEMAS)'); do \
		$(BIN)/streamfuse schema $$kind > docs/schemas/$$kind.json; done

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

.venv/.run: pyproject.toml $(KERNELS) | $(BIN)/uv
	@echo "Installing into .venv. The first time, torch makes this take a few minutes."
	$(INSTALL) --reinstall-package streamfuse --editable .
	@touch $@

.venv/.dev: pyproject.toml | $(BIN)/uv
	@echo "Installing into .venv. The first time, torch makes this take a few minutes."
	$(INSTALL) --editable '.[dev]'
	@touch $@ .venv/.run

.venv/.kernels: .venv/.dev $(KERNELS)
	$(BIN)/python deploy/compile_kernels.py
	@touch $@ .venv/.run

# Each NAME>=VERSION in pyproject.toml is pinned to that version. The rest take their latest.
.venv/.lowest: pyproject.toml $(KERNELS) | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/lowest
	grep -oE '"[A-Za-z][^" ]*>=[0-9.]+' pyproject.toml | sed -E 's/"|\[.*\]//g; s/>=/==/' > $@.txt
	$(PIP) --python .venv/lowest/bin/python --constraints $@.txt --build-constraints $@.txt \
		--all-extras --requirements pyproject.toml --editable .
	@touch $@

# Quix Streams pins its own confluent-kafka, so it gets an environment of its own.
.venv/.quix: | $(BIN)/uv
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python .venv/quix
	$(BIN)/uv pip install --quiet --compile-bytecode --python .venv/quix/bin/python quixstreams
	@touch $@
