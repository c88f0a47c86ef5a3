"""A surrogate's file: a NumPy `.npz` archive of float arrays and one JSON header. It holds no code and no pickle."""

import dataclasses
import json
import os
import warnings
from typing import Any, BinaryIO

import numpy as np

from jaxrel.engine.messages import format_names
from jaxrel.inputs.conditional import Conditional
from jaxrel.inputs.copulas.copula import Copula
from jaxrel.inputs.distributions import (
    Distribution,
    base,
    bounded,
    discrete,
    extreme,
    gamma_beta,
    gev,
    mixture,
    normal,
    predictive,
    repeated,
    scipy_bridge,
    tabulated,
    truncated,
)
from jaxrel.inputs.fields.base import RandomFunction
from jaxrel.io.archives import check_unpacked_size
from jaxrel.io.atomic import check_overwrite, write_atomically
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.surrogates.predictor import Predictor
from jaxrel.surrogates.regression import predict_rows
from jaxrel.surrogates.stored_fields import pack_field, unpack_field
from jaxrel.surrogates.user_network import UserNetwork

_FORMAT = "jaxrel surrogate"
# 2 adds copulas, rank correlation, families and `low`; 3 adds fields; 4 adds histograms; 5 adds the user's network;
# 6 adds hazard curves, and the shift and stretch of a variable whose moments were moved.
_VERSION = 6
_MAX_BYTES = 2**31  # unpacked, so that a damaged file cannot fill the memory
_CHECK_POINT_COUNT = 32  # training points at which the outputs of the user's network are stored
_CHECK_TOLERANCE = 1e-4  # on those outputs, which are of order 1; it allows for layers in float32
_PREDICTOR_ARRAYS = ("centre", "spread", "offset", "scale", "linear", "quadratic")
# The keywords under which each family is stored. They are part of the format, so a new family needs a new version.
# Until then its surrogate is saved without its variables, and takes them from the problem that it is loaded with.
_TABLE_KEYWORDS = ("loc", "scale", "_low", "_high", "_table", "_name", "_bounded")
_KEYWORDS: dict[type, tuple[str, ...]] = {
    normal.Normal: ("mean", "std"),
    normal.LogNormal: ("log_mean", "log_std", "low"),
    **dict.fromkeys((extreme.Gumbel, extreme.GumbelMin), ("loc", "scale")),
    **dict.fromkeys((extreme.Weibull, extreme.Frechet, gamma_beta.Gamma), ("shape", "scale", "low")),
    extreme.Exponential: ("rate", "low"),
    gamma_beta.Beta: ("a", "b", "low", "high"),
    gev.GEV: ("loc", "scale", "shape"),
    bounded.Uniform: ("low", "high"),
    bounded.Triangular: ("low", "mode", "high"),
    bounded.Histogram: ("loc", "scale", "_edges", "_masses"),
    truncated.Truncated: ("distribution", "low", "high"),
    discrete.Discrete: ("values", "probabilities"),
    tabulated.Tabulated: ("values", "exceedance"),
    mixture.Mixture: ("parts", "weights"),
    **dict.fromkeys((repeated.Maximum, repeated.Minimum), ("distribution", "n")),
    **dict.fromkeys((scipy_bridge.ScipyTable, predictive.Predictive, predictive.LogPredictive), _TABLE_KEYWORDS),
}
_STORED_NAMES = {family: family.__name__ for family in _KEYWORDS}
_STORED_NAMES |= {scipy_bridge.ScipyTable: "Tabulated", tabulated.Tabulated: "HazardCurve"}
_FAMILIES = {name: family for family, name in _STORED_NAMES.items()}
_CORRELATIONS = ("correlation", "normal_correlation", "rank_correlation")


def _is_storable(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(_is_storable, value))
    if isinstance(value, RandomFunction):
        return _is_storable(value.distribution)
    if isinstance(value, Distribution | Conditional):
        return type(value) in _KEYWORDS and all(_is_storable(getattr(value, key)) for key in _KEYWORDS[type(value)])
    return True


def write_surrogate(surrogate: Any, path: str | os.PathLike[str]) -> None:
    arrays: dict[str, np.ndarray] = {}

    def pack(value: Any) -> Any:
        if isinstance(value, Distribution):
            keywords = {key: pack(getattr(value, key)) for key in _KEYWORDS[type(value)]}
            move = pack(list(value.get_move())) if isinstance(value, base.Movable) else []
            return {"family": _STORED_NAMES[type(value)], "keywords": keywords, "move": move}
        if isinstance(value, RandomFunction):
            return pack_field(value, pack)
        if isinstance(value, list) and all(isinstance(each, Distribution | np.ndarray) for each in value):
            return [pack(each) for each in value]
        if value is None or isinstance(value, str):
            return value
        arrays[name := f"array{len(arrays)}"] = np.asarray(value, np.float64)
        return {"array": name}

    predictor, distribution = surrogate._predictor, surrogate._distribution
    variables = distribution["variables"] if distribution else {}
    if unsupported := [name for name, each in variables.items() if not _is_storable(each)]:
        distribution = None
    copulas = (distribution or {}).get("copulas") or ()
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "inputs": list(surrogate._shapes.items()),
        **{key: getattr(surrogate, key) for key in ("outputs", "errors", "calls", "gradient_calls")},
        **{key: getattr(surrogate, f"_{key}") for key in ("undefined", "is_probability", "parameters")},
        **{key: pack(getattr(predictor, key)) for key in _PREDICTOR_ARRAYS},
        "layers": [[pack(weights), pack(biases)] for weights, biases in predictor.layers],
        "history": pack(surrogate.history),
        "training_points": pack(surrogate._training_points),
        "variables": distribution and [pack(each) for each in variables.values()],
        **{key: distribution and pack(distribution.get(key)) for key in _CORRELATIONS},
        "copulas": [vars(each) | {"tau": pack(each.tau), "dof": pack(each.dof)} for each in copulas],
    }
    if own := predictor.network:
        outputs = _compute_check_outputs(predictor, surrogate._training_points)
        header["network"] = {"shapes": own.shapes, "arrays": pack([own.weights, own.constants, outputs])}
    check_overwrite(path, "a saved surrogate", _is_surrogate)
    with write_atomically(path) as file:
        np.savez_compressed(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)  # type: ignore[arg-type]
    if any(not isinstance(variables[name], Conditional) for name in unsupported):  # a Conditional is known to be code
        advice = "The fit is saved whole: read it with load_surrogate(path, problem)."
        warnings.warn(
            Diagnostic(
                "distribution_not_saved",
                f"The file cannot hold the distribution of {format_names(unsupported)}. {advice}",
            ),
            stacklevel=3,
        )


def _is_surrogate(file: BinaryIO) -> bool:
    try:
        check_unpacked_size(file, _MAX_BYTES)
        with np.load(file, allow_pickle=False) as archive:
            return json.loads(archive["header"].tobytes())["format"] == _FORMAT
    except Exception:  # zipfile, zlib, NumPy and json each have their own
        return False


def read_surrogate(path: str | os.PathLike[str], module: Any) -> dict[str, Any]:
    """The fields of the `Surrogate` that `write_surrogate` was given, with the user's network as `module`."""
    with open(path, "rb") as file:
        try:
            check_unpacked_size(file, _MAX_BYTES)
            with np.load(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                if header["format"] != _FORMAT:
                    raise ValueError("it is of another format")
                fields = _unpack(header, archive) if header["version"] <= _VERSION else None
        except Exception as error:  # zipfile, zlib, NumPy and json each have their own
            raise ValueError(f"{os.fspath(path)} is truncated, damaged, or not a saved surrogate ({error}).") from error
    if fields is None:
        raise ValueError(
            f"{os.fspath(path)} has format version {header['version']}, newer than the {_VERSION} that this jaxrel "
            "reads. Upgrade jaxrel."
        )
    if stored := fields.pop("network"):
        fields["_predictor"] = _restore_network(fields["_predictor"], fields["_training_points"], module, *stored)
    elif module is not None:
        raise ValueError(f"{os.fspath(path)} was not fitted with network=. Leave `network` out.")
    return fields


def _compute_check_outputs(predictor: Predictor, training_points: np.ndarray) -> np.ndarray:
    """Return the outputs of the network alone, at points from all parts of the design."""
    alone = predictor._replace(offset=np.zeros(1), scale=np.ones(1), linear=None)
    return predict_rows(alone, training_points[np.linspace(0, len(training_points) - 1, _CHECK_POINT_COUNT, dtype=int)])


def _restore_network(
    predictor: Predictor, training_points: np.ndarray, module: Any, shapes: Any, arrays: list[np.ndarray]
) -> Predictor:
    if module is None:
        raise ValueError(
            "This surrogate was fitted with network=, and its file holds no code. Pass a module of the same "
            "architecture: load_surrogate(path, network=module)."
        )
    network, (weights, constants, expected) = UserNetwork.from_module(module, len(predictor.centre)), arrays
    if network.shapes != shapes or network.weights.shape != weights.shape:
        raise ValueError(f"network has arrays of the shapes {network.shapes}, but the stored ones are {shapes}.")
    predictor = predictor._replace(network=dataclasses.replace(network, weights=weights, constants=constants))
    if not np.allclose(_compute_check_outputs(predictor, training_points), expected, 0, _CHECK_TOLERANCE):
        raise ValueError(
            "With the stored weights, network does not reproduce the stored outputs. It differs from the module that "
            "was trained, for instance in an activation."
        )
    return predictor


def _unpack(header: dict[str, Any], archive: Any) -> dict[str, Any]:
    def unpack(value: Any) -> Any:
        if isinstance(value, list):
            return [unpack(each) for each in value]
        if not isinstance(value, dict):
            return value
        if "array" in value:
            return archive[value["array"]].astype(np.float64)
        if "field" in value:
            return unpack_field(value, unpack)
        family, keywords = _FAMILIES[value["family"]], {"low": None} | value["keywords"]  # older files may omit it
        variable = family(**{key: unpack(keywords[key]) for key in _KEYWORDS[family]})
        return variable.move(*map(unpack, value["move"])) if value.get("move") else variable

    shapes, distribution = {name: tuple(shape) for name, shape in header["inputs"]}, None
    if header["variables"]:
        header = {"rank_correlation": None, "copulas": []} | header  # version 1 has neither
        distribution = {key: unpack(header[key]) for key in _CORRELATIONS}
        distribution["copulas"] = [Copula(**{key: unpack(each[key]) for key in each}) for each in header["copulas"]]
        distribution["variables"] = dict(zip(shapes, map(unpack, header["variables"]), strict=True))
    layers = tuple((unpack(weights), unpack(biases)) for weights, biases in header["layers"])
    fields = dict(
        outputs=tuple(header["outputs"]),
        **{key: header[key] for key in ("errors", "calls", "gradient_calls")},
        **{f"_{key}": header[key] for key in ("undefined", "is_probability", "parameters")},
        history=unpack(header["history"]),
        _shapes=shapes,
        _predictor=Predictor(**{key: unpack(header[key]) for key in _PREDICTOR_ARRAYS}, layers=layers),
        _training_points=unpack(header["training_points"]),
        _distribution=distribution,
        network=(own := header.get("network")) and (own["shapes"], unpack(own["arrays"])),
    )
    if not np.isfinite(predict_rows(fields["_predictor"], fields["_training_points"][:1])).all():
        raise ValueError("its weights are not finite")
    return fields
