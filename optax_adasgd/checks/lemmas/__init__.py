"""The inequalities of the proofs, followed along runs."""
