PYTHON ?= python3

.PHONY: heat test lint

heat: .venv/installed
	.venv/bin/python train.py problem=heat

test: .venv/installed
	OMP_NUM_THREADS=1 .venv/bin/python -m pytest -q -n 2

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

.venv/installed: requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv
	@echo "Installing. On Linux, torch is some gigabytes unless you choose its CPU build; see README.md."
	.venv/bin/pip install -r requirements.txt -e .
	touch $@
