PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The release that is tested. For a build without CUDA, add its index.
TORCH ?= torch==2.13.0
# Many tests wait for other processes, so it takes four workers to keep two cores busy.
PYTEST = pytest -q -n 4 --dist worksteal

# Idle BLAS threads sleep at once, rather than spin on a core that another test needs.
test quick lowest: export OPENBLAS_THREAD_TIMEOUT = 4
# The tests start hundreds of processes. Without bytecode, each would compile every module that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test quick lowest campaign endurance score lint bench docs figures

run: $(VENV)/.core
	$(BIN)/frft-dask demo

test: $(VENV)/.dev
	$(BIN)/$(PYTEST)

# For an edit's loop: some of each layer. Add others with TESTS=.
QUICK = tests/transforms --ignore tests/transforms/test_accuracy.py tests/kernels/test_results.py tests/storage \
	tests/arrays/test_transforms.py tests/arrays/test_chirps.py tests/arrays/test_filters.py \
	tests/arrays/test_short_time.py tests/chirps/test_options.py tests/chirps/test_images.py \
	tests/optics/test_refocusing.py tests/formats/test_ingest.py tests/workflow/test_refusals.py \
	tests/workflow/test_planner.py tests/engine/test_collections.py tests/outputs/test_saved_arrays.py \
	tests/released/test_interface.py
quick: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist worksteal $(QUICK) $(TESTS)

# The tests, on the lowest version of each library that pyproject.toml allows.
lowest: $(VENV)/.dev
	$(BIN)/uv venv -q --clear --seed --python $(BIN)/python $(VENV)/lowest
	$(BIN)/python -m tests.lowest > $(VENV)/lowest/pins.txt
	$(VENV)/lowest/bin/pip install -q "$$(grep '^torch==' $(VENV)/lowest/pins.txt)"
	$(BIN)/uv pip install -q --python $(VENV)/lowest -e ".[test]" --constraints $(VENV)/lowest/pins.txt
	$(VENV)/lowest/bin/$(PYTEST) $(TESTS)

campaign: $(VENV)/.dev
	$(BIN)/python -m tests.campaign --faults 1000

endurance: $(VENV)/.dev
	$(BIN)/python -m tests.endurance --signals 100000 --images 2000

score: $(VENV)/.dev
	$(BIN)/python -m scorecard $(FLAGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.peers
	$(BIN)/python -m benchmarks $(PARTS)

# A warning, such as of a broken link, fails it.
docs: $(VENV)/.dev
	$(BIN)/sphinx-build -q -W --keep-going -d build/doctrees docs site

# The figures, the measured tables, and the JSON Schema, all of which are kept in git.
figures: $(VENV)/.dev
	$(BIN)/python -m docs.draw
	$(BIN)/frft-dask schema > workflows/workflow.schema.json

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

# pip takes minutes over these, most of all to find a boto3 that suits s3fs.
$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q uv $(TORCH)
	$(BIN)/uv pip install -q --python $(BIN)/python -e ".[dev]"
	touch $@

$(VENV)/.peers: $(VENV)/.dev
	$(BIN)/pip install -q torch-frft torch-frft2d
	touch $@
