"""Many evaluations at once: grids, learning curves, and the paper's figures."""

from aloha_env.support.exports import lazily

# Programs and pickles from when this package was one module name these.
__getattr__ = lazily(__name__, {".cells": "Cell grid", ".running": "run_cell sweep"})
