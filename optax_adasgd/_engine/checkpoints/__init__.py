"""Keeps a job's runs on disk, finished or not, and knows when a file is its own."""

from optax_adasgd._engine.checkpoints._file import Folder, opened, stored_metrics
from optax_adasgd._engine.checkpoints._lock import locked
from optax_adasgd._engine.checkpoints._tail_file import TailFile
