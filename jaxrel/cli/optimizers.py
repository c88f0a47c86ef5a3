"""Optimisers by name."""

import argparse
from collections.abc import Callable

import jaxrel

_OPTIMIZERS: dict[str, Callable[[], "jaxrel.Optimizer"]] = {
    "hs": lambda: jaxrel.HarmonySearch(),
    "ihs": lambda: jaxrel.ImprovedHarmonySearch(),
    "pso": lambda: jaxrel.PSO(),
    "abc": lambda: jaxrel.ABC(),
    "vps": lambda: jaxrel.VPS(),
    "evps": lambda: jaxrel.EVPS(),
    "random": lambda: jaxrel.RandomSearch(),
    "cma-es": lambda: jaxrel.Evosax(),
    "de": lambda: jaxrel.Evosax(algorithm="DifferentialEvolution"),
}
OPTIMIZER_HELP = f"{', '.join(_OPTIMIZERS)}; add +mdm to wrap one, as in evps+mdm"
DEFAULT_OPTIMIZERS = ("hs", "ihs", "pso", "abc", "vps", "evps", "evps+mdm")


def parse_optimizer_name(text: str) -> str:
    if text.lower().removesuffix("+mdm") not in _OPTIMIZERS:
        raise argparse.ArgumentTypeError(f"there is no optimiser {text!r}; choose from {OPTIMIZER_HELP}")
    return text.lower()


def build_optimizer(name: str) -> "jaxrel.Optimizer":
    optimizer = _OPTIMIZERS[name.removesuffix("+mdm")]()
    return jaxrel.MDM(optimizer) if name.endswith("+mdm") else optimizer
