PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
KERNELS := solvers/ritz_solvers/kernels solvers/ritz_solvers/direct

.PHONY: demo test lint docs proto proto-check bench paper clean

demo: $(VENV)/run $(VENV)/kernels
	$(BIN)/ritz demo

# The kernels are compiled first, since two workers must not write their cache at once.
test: $(VENV)/dev $(VENV)/kernels
	$(BIN)/python -c "from ritz_server.execution.warming import warm_up; warm_up(2)"
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "not slow" $(ARGS)

lint: $(VENV)/dev proto-check
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/dev
	$(BIN)/mkdocs build --strict

# The packages that assemble the applications' systems, and MKL, have an environment of their own.
PEERS := $(if $(RITZ_BENCH_PYTHON),,$(if $(filter applications,$(or $(ARGS),applications)),$(VENV)/peers/ready))

bench: $(VENV)/dev $(VENV)/kernels $(PEERS)
	RITZ_BENCH_PYTHON="$(or $(RITZ_BENCH_PYTHON),$(abspath $(VENV))/peers/bin/python)" \
		$(BIN)/python -m benchmarks $(ARGS)

paper: $(VENV)/dev $(VENV)/kernels
	$(BIN)/python -m benchmarks.paper

# The path mapping puts the generated modules, and their imports, inside ritz_proto.
define generate
	PATH="$(BIN):$$PATH" $(BIN)/python -m grpc_tools.protoc -Iritz_proto/v1=proto/ritz/v1 \
		--python_out=$(1) --grpc_python_out=$(1) --mypy_out=quiet:$(1) --mypy_grpc_out=quiet:$(1) \
		proto/ritz/v1/ritz.proto
endef

proto: $(VENV)/dev
	$(call generate,proto)

proto-check: $(VENV)/dev
	rm -rf $(VENV)/generated && mkdir $(VENV)/generated
	$(call generate,$(VENV)/generated)
	diff -r -x __init__.py -x __pycache__ $(VENV)/generated/ritz_proto/v1 proto/ritz_proto/v1 \
		|| { echo "The generated code is out of date: run 'make proto'."; exit 1; }

$(VENV)/pyvenv.cfg:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Ritz needs Python 3.11 or later: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/run: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

$(VENV)/dev: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@ $(VENV)/run

$(VENV)/peers/ready: benchmarks/applications/requirements.txt | $(VENV)/pyvenv.cfg
	$(PYTHON) -m venv $(VENV)/peers
	$(VENV)/peers/bin/pip install --quiet --requirement $<
	touch $@

# Numba does not notice when a kernel that another file's kernel calls has changed.
$(VENV)/kernels: $(wildcard $(KERNELS:=/*.py)) | $(VENV)/pyvenv.cfg
	rm -rf $(KERNELS:=/__pycache__)
	touch $@

clean:
	rm -rf $(VENV) build/site dist
