PYTHON ?= python3
UV := .tools/bin/uv
export UV_PYTHON_DOWNLOADS := never
# The tests start many processes, and each would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE
SYNC := $(UV) sync --quiet --locked --inexact --compile-bytecode --python .tools/bin/python
BIN := .venv/bin

.PHONY: install demo test quick test-engines lint bench soak docs lock

install: $(UV)
	$(SYNC)

demo: install
	$(BIN)/cmma demo

# Several workers keep the cores busy, so threads for linear algebra would only wait for each other.
test quick: export OPENBLAS_NUM_THREADS := 1

test: $(UV)
	$(SYNC) --group test
	$(BIN)/pytest --numprocesses 3 --dist loadgroup --no-loadscope-reorder $(ARGS)

quick: $(UV)
	$(SYNC) --group test
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "not slow" $(ARGS)

# In an environment of its own, because Great Expectations loads pyspark wherever that is installed.
test-engines: $(UV)
	UV_PROJECT_ENVIRONMENT=.tools/engines $(SYNC) --group test --group engines
	.ci/system-packages /usr/sbin/mariadbd:mariadb-server-core java:default-jre-headless
	test -x .tools/node_modules/.bin/azurite-blob || ! command -v npm || npm install --silent --prefix .tools azurite@3
	test -x .tools/minio/bin/minio || ! command -v micromamba || micromamba create -qy -p $(CURDIR)/.tools/minio -c conda-forge minio-server
	PATH="$(CURDIR)/.tools/node_modules/.bin:$$PATH:$(CURDIR)/.tools/minio/bin" .tools/engines/bin/pytest tests/engines $(ARGS)

lint: $(UV)
	$(SYNC) --group lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/sqlfluff lint sql

bench: $(UV)
	$(SYNC) --group bench --extra dask
	$(BIN)/python benchmarks/run.py $(ARGS)

soak: $(UV)
	$(SYNC) --group test
	$(BIN)/python benchmarks/soak.py $(ARGS)

docs: $(UV)
	$(SYNC) --group docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

lock: $(UV)
	$(UV) lock --python .tools/bin/python

$(UV):
	$(PYTHON) -m venv .tools
	.tools/bin/python -m pip install --quiet uv==0.13.15
