"""Errors for positional arguments and misspelt keywords of a distribution's constructor."""

import inspect
from collections.abc import Collection
from typing import Any

from jaxrel.engine.messages import suggest_name

# What textbooks and other libraries call our keywords. They are not accepted, since a lognormal's or a Gumbel's
# mu and sigma are moments in some books and native parameters in others.
_OTHER_SPELLINGS = {
    "mean": "mu \u03bc m loc avg average",
    "std": "sigma σ s sd stdev stdv stddev std_dev scale",
    "cov": "cv v delta",
    "log_mean": "mu \u03bc meanlog lam lambda_",
    "log_std": "sigma σ s sdlog zeta",
    "loc": "mu \u03bc u location mode",
    "scale": "sigma σ beta theta eta lam lambda_",
    "shape": "k c a m alpha",
    "rate": "lam lamb lambda_ \u03bb",
    "low": "a min lower lb left loc",
    "high": "b max upper ub right",
    "mode": "c peak",
    "a": "alpha p",
    "b": "beta q",
}


def check_keywords(cls: Any, positional: tuple[Any, ...], keywords: Collection[str]) -> None:
    if positional and cls._example:
        raise TypeError(
            f"{cls.__name__} takes keywords only, so that moments and native parameters cannot be "
            f"confused: write, for instance, {cls.__name__}({cls._example})."
        )
    known = inspect.getfullargspec(cls.__init__).kwonlyargs if keywords else []
    for name in keywords:
        if known and name not in (*known, *cls._extra_leaves):
            matches = [each for each in known if name.lower() in _OTHER_SPELLINGS.get(each, "").split()]
            hint = f" Did you mean {' or '.join(map(repr, matches))}?" if matches else suggest_name(name, known)
            raise TypeError(f"{cls.__name__} has no argument {name!r}.{hint} It takes {', '.join(known)}.")
