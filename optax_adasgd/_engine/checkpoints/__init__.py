"""Keeps a job's runs on disk, finished or not, and knows when a file is its own."""

from optax_adasgd._engine.checkpoints._file import Checkpoints, opened, stored_metrics
from optax_adasgd._engine.checkpoints._folder import Folder
from optax_adasgd._engine.checkpoints._lock import locked
from optax_adasgd._engine.checkpoints._tail_file import TailFile
