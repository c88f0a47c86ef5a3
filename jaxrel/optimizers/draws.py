"""An optimiser's `ask` in two parts, so that the random numbers of many rounds can be drawn at once."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from jaxrel.engine.tracing import jaxprs
from jaxrel.optimizers.protocol import Optimizer


def split_draws(optimizer: Optimizer, state: Any, keys_only: bool) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """`draw` and `propose`, such that `propose(draw(key), state)` is `optimizer.ask(key, state)`.

    `draw` makes every step that needs the key and nothing else. Its result includes the key, so it is never empty.
    With `keys_only` it only derives keys, which suits arrays of random numbers that are too large to store.
    """
    closed, shapes = jax.make_jaxpr(optimizer.ask, return_shape=True)(jax.random.key(0, impl="threefry2x32"), state)
    jaxpr, constants = jaxprs.unpack_program(closed)
    key, *of_state = jaxpr.invars
    later, random = {*of_state, *jaxpr.constvars}, {key}
    steps: dict[str, list[Any]] = {"fixed": [], "random": [], "later": []}
    for equation in jaxpr.eqns:
        inputs = {var for var in equation.invars if not isinstance(var, core.Literal)}
        kind = "later" if inputs & later else "random" if inputs & random else "fixed"
        makes_keys = all(jax.dtypes.issubdtype(var.aval.dtype, jax.dtypes.prng_key) for var in equation.outvars)
        if kind == "random" and keys_only and not makes_keys:
            kind = "later"
        {"later": later, "random": random}.get(kind, set()).update(equation.outvars)
        steps[kind].append(equation)
    read_later = [*(var for equation in steps["later"] for var in equation.invars), *jaxpr.outvars, key]
    drawn = list(dict.fromkeys(var for var in read_later if not isinstance(var, core.Literal) and var in random))

    def draw(given: jax.Array) -> list[Any]:
        return _run_equations(steps["fixed"] + steps["random"], {key: given}, drawn)

    def propose(draws: Any, state: Any) -> Any:
        given = zip([*jaxpr.constvars, *drawn, *of_state], [*constants, *draws, *jax.tree.leaves(state)], strict=True)
        outputs = _run_equations(steps["fixed"] + steps["later"], dict(given), jaxpr.outvars)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return draw, propose


def _run_equations(equations: list[Any], values: dict[Any, Any], outputs: list[Any]) -> list[Any]:
    def read(var: Any) -> Any:
        return var.val if isinstance(var, core.Literal) else values[var]

    for equation in equations:
        values.update(zip(equation.outvars, jaxprs.bind(equation, *map(read, equation.invars)), strict=True))
    return list(map(read, outputs))
