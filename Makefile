# Every target first sets up its environment: see scripts/environment.sh.
RUN = python="$$(scripts/environment.sh)" && PATH="$$(dirname "$$python"):$$PATH" && "$$python"

.PHONY: demo test lint bench sharpness notebooks install-test

demo:
	@$(RUN) demos/paper_rectangle.py

test:
	@$(RUN) -m pytest $(ARGS)

lint:
	@$(RUN) -m ruff check . && "$$python" -m ruff format --check . && "$$python" -m mypy

bench:
	@$(RUN) -m benchmarks.speed && "$$python" -m benchmarks.scaling

sharpness:
	@$(RUN) -m benchmarks.sharpness

notebooks:
	@$(RUN) -m jupytext --to ipynb demos/*.py

install-test:
	@$(RUN) scripts/check_install.py
