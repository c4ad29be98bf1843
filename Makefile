# Each target sets up what it needs: see scripts/environment.sh.
.PHONY: demo install lock test quick lowest lint docs gallery bench accuracy real paper

# $(call with,EXTRAS) leaves a Python in $$python, with its mpirun on the PATH.
with = python=$$(sh scripts/environment.sh $(1)) && PATH="$$(dirname "$$python"):$$PATH" &&

# As the package does itself, for whatever imports mpi4py before it.
ifeq ($(shell uname -s),Darwin)
export FI_PROVIDER ?= tcp
endif

demo:
	@$(call with) "$$python" -m tfd_fenicsx invert tfd_fenicsx/cli/examples/polygon/case.toml \
		--out results/polygon
	@sh scripts/show.sh results/polygon/fit.png

install:
	@$(call with) echo "tfd is in $$(dirname "$$python")"

lock:
	@python3 scripts/lock.py

# Tests that start mpirun come last and one at a time, since each needs two cores.
test:
	@$(call with,test) "$$python" -m pytest -q -n 2 --dist worksteal -m "not both_cores" \
		&& "$$python" -m pytest -q -m both_cores

quick:
	@$(call with,test) "$$python" -m pytest -q -n 2 --dist worksteal -m "not both_cores" \
		$$(grep -v '^#' tests/quick.txt)

# The readers, the command line and the pictures, at the lowest versions that we allow.
lowest:
	@python=$$(sh scripts/lowest.sh) && "$$python" -m pytest -q -n 2 --dist worksteal \
		-m "not both_cores" tests/io tests/plot tests/test_stored.py tests/api/test_frames.py \
		tests/cli/test_cli.py tests/cli/test_case*.py

lint:
	@$(call with,lint) "$$python" -m ruff check . && "$$python" -m ruff format --check . \
		&& "$$python" -m mypy

docs:
	@$(call with,docs) "$$python" -m sphinx -q -W --keep-going -E docs build/manual \
		&& echo "Open build/manual/index.html"

gallery:
	@$(call with) "$$python" scripts/gallery.py

bench:
	@$(call with,bench) "$$python" benchmarks/run.py $(FLAGS)

accuracy:
	@$(call with) "$$python" benchmarks/accuracy.py $(FLAGS)

real:
	@$(call with) "$$python" benchmarks/real.py $(FLAGS)

paper:
	@$(call with) "$$python" demos/paper/reproduce.py $(FLAGS)
