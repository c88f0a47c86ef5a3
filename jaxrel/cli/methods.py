"""The methods of `run`: each public function that gives a `Result` from a problem and the command's options alone."""

import inspect

import jaxrel

OPTIONS = ("samples", "seed", "target_cov", "max_calls", "dtype", "checkpoint", "optimizer", "runs", "of", "method")


def find_methods() -> dict[str, set[str]]:
    return {name: options for name in jaxrel.__all__ if (options := get_method_options(name)) is not None}


def get_method_options(name: str) -> set[str] | None:
    """Return the options that a method takes, or None if `name` is not a method."""
    if name not in jaxrel.__all__ or not inspect.isfunction(function := getattr(jaxrel, name)):
        return None
    from jaxrel.results.base import Result  # it loads NumPy, which `--help` does not need

    signature = inspect.signature(function)
    required = {key for key, each in signature.parameters.items() if each.default is each.empty}
    if Result not in getattr(signature.return_annotation, "__mro__", ()) or not required <= {"problem", *OPTIONS}:
        return None
    return set(signature.parameters).intersection(OPTIONS)
