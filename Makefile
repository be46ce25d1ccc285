PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

# Containers often set this, and then each of the tests' many processes compiles the package anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo dashboard test lint docs bench paper

install: $(READY)

# The demo gets no extras, and Python compiles only the modules that it imports.
$(READY)-for-demo: INSTALL := --no-compile --editable .
$(READY): INSTALL := --editable '.[dev]'

# The last step compiles the kernels of the demo, which are then cached.
$(READY) $(READY)-for-demo: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(INSTALL)
	$(BIN)/gsstream generate - -n 200k --seed 1 --dtype float32 | $(BIN)/gsstream monitor - --dtype float32 >/dev/null
	touch $@ $(READY)-for-demo

demo: $(READY)-for-demo
	$(BIN)/gsstream run configs/demo.toml

dashboard: $(READY)
	$(BIN)/gsstream run configs/dashboard.toml --http 127.0.0.1:8050

# One worker more than there are cores, since many tests wait for another process.
WORKERS = $(shell $(PYTHON) -c 'import os; print(min((os.cpu_count() or 1) + 1, 4))')

test: $(READY)
	$(BIN)/pytest --numprocesses $(WORKERS) --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Apart from the rest, so that the demo and the tests do not wait for Sphinx.
$(READY)-for-docs: $(READY)
	$(BIN)/pip install --quiet --editable '.[docs]'
	touch $@

# A broken link or anchor is a warning, and a warning fails. So does loading from another host.
docs: $(READY)-for-docs
	rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/site
	cp build/site/README.html build/site/index.html
	! grep -rE --include='*.html' --include='*.css' '(src=|<link [^>]*href=|url\()"?(https?:)?//' build/site
	@echo "Open build/site/index.html"

bench: $(READY)
	$(BIN)/python -m benchmarks

paper: $(READY)
	$(BIN)/gsstream sweep paper --out build/paper
