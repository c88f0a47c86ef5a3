"""Rules for the primitives that act on each element alone. Where NumPy and XLA differ, they follow XLA."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

Function = Callable[..., Any]
Rule = Callable[[Any], Function | None]  # None leaves the equation to JAX


def _to_total_order(x: np.ndarray) -> np.ndarray:
    """Return integers that order floats as XLA's sort does: -0 before 0, and NaN last."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(f"i{x.itemsize}")
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _apply_to_half_turns(name: str, x: np.ndarray) -> np.ndarray:
    """Return sin, cos or tan of pi x, with exact zeros."""
    import scipy.special

    return getattr(scipy.special, f"{name}dg")(180 * np.fmod(x, 2))


_SAME_NAME = "abs cbrt ceil conj cos cosh exp exp2 expm1 floor imag log log1p nextafter real sign sin sinh sqrt square"
_DIRECT_FUNCTIONS: dict[str, Function] = {name: getattr(np, name) for name in [*_SAME_NAME.split(), "tan", "tanh"]} | {
    **{name: getattr(np, f"arc{name[1:]}") for name in ("acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh")},
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "is_finite": np.isfinite,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "lt_to": lambda x, y: _to_total_order(x) < _to_total_order(y),
    "le_to": lambda x, y: _to_total_order(x) <= _to_total_order(y),
    "eq_to": lambda x, y: _to_total_order(x) == _to_total_order(y),
    **{f"{name}pi": functools.partial(_apply_to_half_turns, name) for name in ("sin", "cos", "tan")},
    **{f"a{name}pi": lambda x, name=name: getattr(np, f"arc{name}")(x) / np.pi for name in ("sin", "cos", "tan")},
    "atan2pi": lambda y, x: np.arctan2(y, x) / np.pi,
    "log2": np.log2,
    "log2p1": lambda x: np.log1p(x) / np.log(2),
    "exp2m1": lambda x: np.expm1(x * np.log(2)),
    "fmuladd": lambda x, y, z: x * y + z,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": lambda x, *coefficients: functools.reduce(
        lambda value, each: value * x + each, reversed(coefficients)
    ),
}
_SCIPY_NAMES = {"erf": "erf", "erfc": "erfc", "erf_inv": "erfinv", "lgamma": "gammaln", "bessel_i0e": "i0e",
             "bessel_i1e": "i1e", "digamma": "digamma", "igamma": "gammainc", "igammac": "gammaincc"}  # fmt: skip


def _get_dtype(equation: Any) -> np.dtype:
    return equation.outvars[0].aval.dtype


def _build_scipy_call(equation: Any) -> Function:
    import scipy.special

    return getattr(scipy.special, _SCIPY_NAMES[equation.primitive.name])


def _build_multiply(equation: Any) -> Function | None:
    return np.multiply if equation.params.get("out_dtype") is None else None


def _build_divide(equation: Any) -> Function:
    if _get_dtype(equation).kind in "fc":
        return np.divide
    return lambda x, y: np.where(y == 0, ~np.zeros_like(x), (x - np.fmod(x, y)) // y)  # towards zero


def _build_remainder(equation: Any) -> Function:
    return np.fmod if _get_dtype(equation).kind == "f" else lambda x, y: np.where(y == 0, x, np.fmod(x, y))


def _build_power(equation: Any) -> Function:
    dtype = _get_dtype(equation)
    return lambda x, y: np.power(x, y.astype(dtype, copy=False))


def _build_integer_power(equation: Any) -> Function:
    def raise_to_power(x: np.ndarray, exponent: int = abs(equation.params["y"])) -> np.ndarray:
        """By squaring, which is ten times faster than `np.power`."""
        if exponent < 2:
            return x if exponent else np.ones_like(x)
        half = raise_to_power(x * x, exponent // 2)
        return half * x if exponent % 2 else half

    return raise_to_power if equation.params["y"] >= 0 else lambda x: 1 / raise_to_power(x)


def _build_round(equation: Any) -> Function:
    if equation.params["rounding_method"].name == "TO_NEAREST_EVEN":
        return np.rint
    return lambda x: np.where(abs(x - np.trunc(x)) == 0.5, np.trunc(x) + np.sign(x), np.rint(x))


def _build_select(equation: Any) -> Function:
    if equation.invars[0].aval.dtype == bool and len(equation.invars) == 3:
        return lambda which, if_false, if_true: np.where(which, if_true, if_false)
    return lambda which, *cases: np.choose(which.astype(int), cases, mode="clip")


def _build_convert(equation: Any) -> Function:
    old, new = equation.invars[0].aval.dtype, _get_dtype(equation)
    if old.kind == "c" and new.kind not in "cb":
        return lambda x: x.real.astype(new)
    if old.kind == "f" and new.kind in "iu":  # XLA saturates, and takes NaN as 0
        low, high = np.iinfo(new).min, np.iinfo(new).max
        return lambda x: np.where(x >= high, high, np.where(x > low, x, np.where(x <= low, low, 0)).astype(new))
    return lambda x: x.astype(new, copy=False)


def _build_complex(equation: Any) -> Function:
    def join_parts(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
        return np.stack(np.broadcast_arrays(real, imaginary), axis=-1).view(_get_dtype(equation))[..., 0]

    return join_parts


def _build_bitcast(equation: Any) -> Function | None:
    new = _get_dtype(equation)
    return (lambda x: x.view(new)) if equation.invars[0].aval.dtype.itemsize == new.itemsize else None


def _build_shift(equation: Any) -> Function:
    name, dtype = equation.primitive.name, _get_dtype(equation)
    view = np.dtype(f"{'i' if name.endswith('arithmetic') else 'u'}{dtype.itemsize}")
    shift = np.left_shift if name == "shift_left" else np.right_shift
    return lambda x, bits: shift(x.view(view), bits.view(view)).view(dtype)


def _build_direct_call(equation: Any) -> Function:
    return _DIRECT_FUNCTIONS[equation.primitive.name]


RULES: dict[str, Rule] = {
    **dict.fromkeys(_DIRECT_FUNCTIONS, _build_direct_call),
    **dict.fromkeys(_SCIPY_NAMES, _build_scipy_call),
    **dict.fromkeys(("shift_left", "shift_right_logical", "shift_right_arithmetic"), _build_shift),
    "mul": _build_multiply,
    "div": _build_divide,
    "rem": _build_remainder,
    "pow": _build_power,
    "integer_pow": _build_integer_power,
    "round": _build_round,
    "select_n": _build_select,
    "convert_element_type": _build_convert,
    "complex": _build_complex,
    "bitcast_convert_type": _build_bitcast,
}
