"""Pure functions that JAX traces: one run, its metrics, and a tile of runs."""
