"""Numbers that no method could take, refused before JAX loads. Each method checks its own, narrower, range."""

import argparse


def check_numbers(options: argparse.Namespace) -> None:
    for name, value in vars(options).items():
        if value is None:
            continue
        flag = "--" + name.replace("_", "-")
        if name in ("samples", "max_calls", "calls", "runs") and not (1 <= value < 2**64 and value % 1 == 0):
            raise ValueError(f"{flag} must be a whole number, at least 1 and below 2**64, not {value}.")
        if name in ("target_cov", "tolerance") and not 0 < value < 1:
            raise ValueError(f"{flag} must lie between 0 and 1, not {value}.")
        if name == "seed" and not 0 <= value < 2**64:
            raise ValueError(f"{flag} must lie between 0 and 2**64 - 1, not {value}.")
