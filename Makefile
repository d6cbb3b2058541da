# Each target installs what it needs: see scripts/python.
.PHONY: demo test test-slow quick lint docs paper bench image-test conda-test

# With worksteal a process keeps to neighbouring tests, which share their trained models.
PYTEST = scripts/python test -m pytest -n 2 --dist worksteal
QUICK = linalg space reduced reduced_basis results pgd/test_block_pgd.py schwarz/test_placed_parts.py

demo:  # the 9-block thermal benchmark
	@scripts/python plot demos/demo_thermal.py

test:  # all but the slow tests
	@$(PYTEST) -m "not slow" $(ARGS)

test-slow:  # released programs, installs, large demos, and further numbers of ranks
	@$(PYTEST) -m slow $(ARGS)

quick:  # about a minute: the reduced basis of one mesh, fields, and placed parts; no mpirun
	@$(PYTEST) -m "not slow and not ranks" $(QUICK:%=tests/%) \
		--deselect tests/reduced_basis/test_training_costs.py $(ARGS)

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

image-test:  # all tests on the second stack, inside the image
	@docker/test-image $(ARGS)

conda-test:  # all tests on conda-forge's DOLFINx 0.10
	@scripts/conda-test $(ARGS)
