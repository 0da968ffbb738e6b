"""Many evaluations at once: grids, learning curves, and the paper's figures."""
