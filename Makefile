# Each target installs what it needs: see scripts/python.
.PHONY: demo test quick lint docs paper bench image-test

QUICK = linalg space reduced reduced_basis

demo:  # the 9-block thermal benchmark
	@scripts/python plot demos/demo_thermal.py

test:
	@scripts/python test -m pytest -n 2 $(ARGS)

quick:  # about a minute: no demos, no mpirun, no long training
	@scripts/python test -m pytest -n 2 -m "not ranks" $(QUICK:%=tests/%) $(ARGS)

docs:  # the API reference, from the docstrings, in results/reference
	@scripts/python docs scripts/reference.py

lint:
	@scripts/python lint -m ruff check .
	@scripts/python lint -m ruff format --check .
	@scripts/python lint -m mypy

paper:  # the paper's tables and error maps
	@scripts/python plot benchmarks/paper.py $(ARGS)

bench:  # against a monolithic solve and pyMOR
	@scripts/python bench benchmarks/bench.py $(ARGS)

image-test:  # the tests on the second stack, inside the image
	@docker/test-image $(ARGS)
