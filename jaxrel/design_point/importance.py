"""The importance of each variable at a design point, when the coordinates of u are not the variables' own."""

import jax
import numpy as np

from jaxrel.engine import routes
from jaxrel.engine.kernels.derivatives import build_value_and_gradient
from jaxrel.inputs.cholesky import find_duplicate_coordinates, make_invertible
from jaxrel.inputs.copulas.copula import JoinedCopula
from jaxrel.model.model import Model

_MIN_COSINE = 0.999  # the cosine between alpha and g's own slope, at a point that is neither a corner nor on a jump


def compute_importance_vector(model: Model, u: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Der Kiureghian's importance vector, unscaled: the normal of g = 0 in the normal scores, where alpha is that in u.

    Unlike alpha, it does not depend on the order of correlated variables. A field's part is that of alpha.
    """
    joint, direction = model.joint, np.array(alpha)
    size = 0 if joint.cholesky is None else len(joint.cholesky)  # the terms of fields come after these
    if size:
        direction[find_duplicate_coordinates(joint.cholesky)] = 0  # g does not move with these coordinates
        direction[:size] = np.linalg.solve(make_invertible(np.asarray(joint.cholesky)).T, direction[:size])
    if len(find_duplicate_coordinates(joint.cholesky)) and model.limit_state.is_traceable:
        # Alpha holds only the sum over variables that move as one. The gradient of g divides it.
        gradient = -routes.evaluate(_differentiate_in_scores, model, u)
        own = np.ones(len(u), bool)
        own[[i for copula in joint.copulas for i in copula.at]] = False
        normal = np.append(joint.cholesky.T @ gradient[:size], gradient[size:])[own]
        if normal @ alpha[own] > _MIN_COSINE * np.linalg.norm(normal) * np.linalg.norm(alpha[own]):
            direction = gradient * (normal @ alpha[own]) / (normal @ normal)
    for copula in joint.copulas:
        at = list(copula.at)
        direction[at] = routes.evaluate(_pull_back_copula, copula, u[at], alpha[at])
    return direction


def _differentiate_in_scores(model: Model, u: jax.Array) -> jax.Array:
    def evaluate_scores(scores: jax.Array) -> jax.Array:
        return model.evaluate_groups(model.joint.transform_scores(scores, model.parameters))

    return build_value_and_gradient(evaluate_scores)(model.joint.scores(u))[1]


def _pull_back_copula(copula: JoinedCopula, u: jax.Array, alpha: jax.Array) -> jax.Array:
    return jax.vjp(copula.to_standard, copula.to_scores(u))[1](alpha)[0]
