"""What the host does: compiling, threads, devices, processes and checkpoints."""
