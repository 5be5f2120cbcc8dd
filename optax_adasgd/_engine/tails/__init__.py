"""Rare tails: a run as a function of its noise, and populations that move it."""

from optax_adasgd._engine.tails._noise import as_function_of_noise
from optax_adasgd._engine.tails._subsets import Effort, Search
