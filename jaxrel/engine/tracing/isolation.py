"""Keep trial calls of a user's function from changing the user's objects, or what JAX remembers of them.

What the function changes in the objects of its own module is restored afterwards. Of a library's objects only the
entries that hold a tracer are: restoring a part of its lazily built state could leave it inconsistent.

JAX caches the dtype that it first gave a NumPy array object, whatever `enable_x64` says later. During a trial call each
reachable array is therefore replaced by a view of the same memory, which is a new object to JAX.
"""

import contextlib
import functools
import inspect
import itertools
import logging
import sys
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.engine.tracing.composite import Composite, list_leaves

_MAX_OBJECTS, _MAX_ITEMS = 2000, 10_000  # bound the search; larger containers are data and not scratch space
_OPAQUE_PACKAGES = sys.stdlib_module_names | {"jax", "jaxlib", "jaxrel", "numpy", "scipy", "pandas", "matplotlib"}
_UNBOUND: Any = object()

# JAX caches the traces of loop bodies and jitted helpers, with the globals that they had. This context is part of
# those caches' keys. Scope 0 is that of the user's own calls. Formulas share one scope, so that `jax.numpy` is not
# traced again for each. Any other capture enters a new one.
cache_scope = jax.make_user_context(default_value=0)
FORMULA_SCOPE = 1
scope_numbers = itertools.count(2)
trial_lock = threading.RLock()  # trial calls change process-wide state, so those of two threads must not overlap


def is_trial_call() -> bool:
    """Return whether a function is being called to check its trace, possibly far in the tails."""
    return cache_scope.value != 0


def is_formula(function: Any) -> bool:
    """Return whether `function` neither defines nor refers to another function of the user's, which JAX could cache."""
    leaves = list_leaves(function)
    if not all(type(leaf) is types.FunctionType for leaf in leaves) or not leaves:
        return False
    return not any(inspect.iscode(each) for leaf in leaves for each in leaf.__code__.co_consts) and all(
        target is leaf or not callable(target) or _is_opaque(getattr(target, "__module__", None) or "builtins")
        for leaf in leaves
        for target, _, _ in _find_state(leaf, _MAX_OBJECTS)
    )


class _Container(NamedTuple):
    """Contents by key, and the function that sets one key or, given `_UNBOUND`, deletes it."""

    read_items: Callable[[], dict[Any, Any]]
    write_item: Callable[[Any, Any], None]


@contextlib.contextmanager
def isolate_state(function: Any) -> Iterator[None]:
    """Restore the state that `function` can reach when the block ends."""
    views: dict[int, np.ndarray] = {}
    with trial_lock, contextlib.ExitStack() as stack:
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable()  # a library that meets a tracer may log the error
        for target, containers, is_own in list(_find_state(function, _MAX_OBJECTS)):
            if type(target) is np.ndarray and is_own and target.size <= _MAX_ITEMS and target.flags.writeable:
                stack.callback(np.copyto, target, target.copy())
            for container in containers:
                before = container.read_items()
                installed = {key: _replace_arrays(value, views) for key, value in before.items()}
                stack.callback(_restore_container, container, before, installed, is_own)
                for key, value in installed.items():
                    if value is not before[key]:
                        container.write_item(key, value)
        yield


def _restore_container(container: _Container, before: dict[Any, Any], installed: dict[Any, Any], is_own: bool) -> None:
    current = container.read_items()
    for key in [*before, *(key for key in reversed(current) if key not in before)]:
        old, new = before.get(key, _UNBOUND), current.get(key, _UNBOUND)
        if new is not old and (is_own or new is installed.get(key, _UNBOUND) or _holds_tracer(new)):
            container.write_item(key, old)


def _holds_tracer(value: Any) -> bool:
    return any(isinstance(each, jax.core.Tracer) for each, _, _ in _find_state(value, _MAX_OBJECTS // 10))


def _replace_arrays(value: Any, views: dict[int, np.ndarray]) -> Any:
    if type(value) is np.ndarray:
        return views.setdefault(id(value), value.view())
    if isinstance(value, tuple) and (type(value) is tuple or hasattr(value, "_make")) and len(value) <= _MAX_ITEMS:
        items = [_replace_arrays(item, views) for item in value]
        if any(new is not old for new, old in zip(items, value, strict=True)):
            return tuple.__new__(type(value), items)
    return value


def _find_state(root: Any, max_objects: int) -> Iterator[tuple[Any, list[_Container], bool]]:
    """Search breadth first through globals, closures, defaults, attributes and items.

    Yield each object, its containers, and whether it is reached only through the module of the first function met.
    """
    queue, seen, own_module = [(root, True)], {id(root)}, None
    for target, is_own in queue:
        is_function = type(target) is types.FunctionType
        module = target.__globals__.get("__name__") if is_function else type(target).__module__
        if not _is_opaque(module):
            if own_module is None and (is_function or target is root) and not _get_wrapped(target):
                own_module = module
            is_own = is_own and module in (own_module, "__main__")
        containers = _get_containers(target)
        yield target, containers, is_own
        for value in (
            *_get_references(target),
            *(value for each in containers for value in each.read_items().values()),
        ):
            if len(queue) < max_objects and id(value) not in seen and not isinstance(value, float | int | str):
                seen.add(id(value))
                queue.append((value, is_own))


def _get_references(target: Any) -> list[Any]:
    kind = type(target)
    if issubclass(kind, Composite):
        return list(target.parts)
    if kind is functools.partial:
        return [target.func, target.args, target.keywords]
    if kind in (types.MethodType, staticmethod, classmethod):
        return [target.__func__, getattr(target, "__self__", None)]
    if kind is property:
        return [target.fget]
    if issubclass(kind, tuple):
        return list(target[:_MAX_OBJECTS])
    if issubclass(kind, type):
        return [value for base in target.__mro__ if not _is_opaque(base.__module__) for value in vars(base).values()]
    if _is_opaque(kind.__module__):  # such as a function under `jax.jit` or `functools.cache`
        return [_get_wrapped(target)]
    return [kind]


def _get_wrapped(target: Any) -> Any:
    return inspect.getattr_static(target, "__wrapped__", None) if callable(target) else None


def _get_containers(target: Any) -> list[_Container]:
    kind = type(target)
    if kind is types.FunctionType:
        return [] if _is_opaque(target.__globals__.get("__name__")) else _get_scopes(target)
    if kind in (dict, list):
        return [(_wrap_mapping if kind is dict else _wrap_list)(target)] if len(target) <= _MAX_ITEMS else []
    if kind is types.SimpleNamespace or not (issubclass(kind, type) or _is_opaque(kind.__module__)):
        members = (item for base in kind.__mro__ if "__slots__" in vars(base) for item in vars(base).items())
        slots = [name for name, each in members if isinstance(each, types.MemberDescriptorType)]
        attributes = [_wrap_mapping(vars(target))] if kind.__dictoffset__ else []
        return [*attributes, _wrap_attributes(target, slots)]
    return []


def _get_scopes(function: Any) -> list[_Container]:
    codes = [function.__code__]
    for code in codes:
        codes += filter(inspect.iscode, code.co_consts)
    names, scope = list(dict.fromkeys(name for code in codes for name in code.co_names)), function.__globals__
    modules = [each for each in map(scope.get, names) if inspect.ismodule(each) and not _is_opaque(each.__name__)]
    return [
        *(_wrap_mapping(each, names) for each in (scope, *map(vars, modules))),
        *(_wrap_attributes(cell, ["cell_contents"]) for cell in function.__closure__ or ()),
        _wrap_attributes(function, ["__defaults__", "__kwdefaults__"]),
    ]


def _wrap_mapping(mapping: dict[Any, Any], keys: list[str] | None = None) -> _Container:
    def read_items() -> dict[Any, Any]:
        return dict(mapping) if keys is None else {key: mapping[key] for key in keys if key in mapping}

    def write_item(key: Any, value: Any) -> None:
        if value is _UNBOUND:
            del mapping[key]
        else:
            mapping[key] = value

    return _Container(read_items, write_item)


def _wrap_list(items: list[Any]) -> _Container:
    def write_item(index: int, value: Any) -> None:
        items[index : index + 1] = [] if value is _UNBOUND else [value]

    return _Container(lambda: dict(enumerate(items)), write_item)


def _wrap_attributes(target: Any, names: list[str]) -> _Container:
    def read_items() -> dict[Any, Any]:
        contents = {}
        for name in names:
            with contextlib.suppress(AttributeError, ValueError):  # an empty slot or cell
                contents[name] = object.__getattribute__(target, name)
        return contents

    def write_item(name: str, value: Any) -> None:
        if value is _UNBOUND:
            object.__delattr__(target, name)
        else:
            object.__setattr__(target, name, value)

    return _Container(read_items, write_item)


def _is_opaque(module_name: Any) -> bool:
    return str(module_name).partition(".")[0] in _OPAQUE_PACKAGES
