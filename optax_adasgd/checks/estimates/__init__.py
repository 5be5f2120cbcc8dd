"""Constants of a user's own problem, from samples."""
