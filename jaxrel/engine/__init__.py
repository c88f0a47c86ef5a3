"""Random numbers and batched evaluation. It depends on no distribution and no limit state."""
