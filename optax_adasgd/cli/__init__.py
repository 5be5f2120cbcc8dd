"""The command `adasgd`: a thin layer over the library."""

from optax_adasgd.cli._commands import main
