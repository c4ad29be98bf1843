# Each target sets up what it needs: see scripts/environment.sh.
.PHONY: demo test lint bench accuracy paper

# $(call with,EXTRAS) leaves a Python in $$python, with its mpirun on the PATH.
with = python=$$(sh scripts/environment.sh $(1)) && PATH="$$(dirname "$$python"):$$PATH" &&

demo:
	@$(call with) "$$python" -m tfd_fenicsx invert demos/polygon.toml
	@sh scripts/show.sh results/polygon/potential.png

test:
	@$(call with,test) "$$python" -m pytest -q -n 2 --dist worksteal -m "not both_cores" \
		&& "$$python" -m pytest -q -m both_cores

lint:
	@$(call with,lint) "$$python" -m ruff check . && "$$python" -m ruff format --check . \
		&& "$$python" -m mypy

bench:
	@$(call with) "$$python" benchmarks/run.py $(FLAGS)

accuracy:
	@$(call with) "$$python" benchmarks/accuracy.py $(FLAGS)

paper:
	@$(call with) "$$python" demos/paper/reproduce.py $(FLAGS)
