"""The inputs of a Sobol' analysis, which must be independent: so variables that depend on each other count as one."""

import numpy as np

from jaxrel.inputs.joint import JointDistribution

Groups = dict[str, tuple[str, ...]]  # the variables, by the name of their index

_UNCORRELATED = 1e-12  # what rounding leaves in a repaired correlation matrix


def find_independent_groups(joint: JointDistribution) -> Groups:
    """Return each variable alone, or with all that a correlation, a copula or a conditional ties it to, as in "R+S"."""
    names = joint.layout.names
    owners = np.empty(len(joint.layout.draw_order), int)
    for index, name in enumerate(names):
        owners[joint.layout.coordinates[name]] = index
    ties = [owners[np.asarray(each.at)] for each in joint.copulas]
    for name, function in joint.conditionals.items():
        ties.append(np.array([names.index(each) for each in (name, *function.names) if each in names]))
    if joint.cholesky is not None:
        ties += [owners[np.flatnonzero(abs(row) > _UNCORRELATED)] for row in joint.normal_correlation]
    labels = np.arange(len(names))
    for tied in ties:
        labels[np.isin(labels, labels[tied])] = labels[tied].min()
    groups = [tuple(names[i] for i in np.flatnonzero(labels == label)) for label in np.unique(labels)]
    return {"+".join(group): group for group in groups}


def get_coordinates(joint: JointDistribution, group: tuple[str, ...]) -> np.ndarray:
    return np.concatenate([joint.layout.coordinates[name].ravel() for name in group])
