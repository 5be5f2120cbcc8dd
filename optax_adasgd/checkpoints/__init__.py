"""Keeps a job's finished runs in a file, and knows when a file is that job's own."""

from optax_adasgd.checkpoints._file import Checkpoints, stored_metrics
from optax_adasgd.checkpoints._folder import Folder

__all__ = ["Checkpoints", "Folder", "stored_metrics"]
