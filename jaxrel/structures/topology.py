"""Nodes, members, groups and supports: checked, named and numbered for a narrow band."""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrel.engine.hardware.precision import as_float, get_namespace, is_traced
from jaxrel.engine.messages import format_names, suggest_name
from jaxrel.engine.options import is_number

Name = Hashable
MAX_NODES = 20_000  # a larger model is refused at once, before its set-up takes time and memory
_CONTACT = 3e-3  # of the members' lengths: a node this near a member lies on it, allowing for rounded coordinates
_MEMBERS_PER_QUERY = 256  # bounds the memory of the search for such nodes


class Names(dict[Any, int]):
    """Indices by name. An unknown name raises an error with a suggestion."""

    def __init__(self, kind: str, names: Any) -> None:
        super().__init__((name, index) for index, name in enumerate(dict.fromkeys(names)))
        self.kind = kind

    def find(self, name: Any, context: str) -> int:
        if not isinstance(name, Hashable) or name not in self:
            hint = suggest_name(name, self) or f" The {self.kind}s are: {format_names(self)}."
            raise ValueError(f"{context} names the unknown {self.kind} {name!r}.{hint}")
        return self[name]


def check_constant(value: Any, label: str) -> float:
    if is_traced(value):
        raise TypeError(f"{label} must be a fixed number. Build the structure once, outside the limit state.")
    if not is_number(value) or not np.isfinite(float(value)):
        raise ValueError(f"{label} must be a finite number, not {value!r}.")
    return float(value)


def check_mapping(value: Any, label: str, example: str) -> None:
    if not isinstance(value, Mapping):
        raise TypeError(f"{label} must be a dictionary such as {example}, not {value!r}.")


def copy_containers(value: Any) -> Any:
    """A copy of nested dictionaries and sequences, which later edits of the original do not reach."""
    if isinstance(value, Mapping):
        return {key: copy_containers(item) for key, item in value.items()}
    if isinstance(value, Collection) and not isinstance(value, str) and getattr(value, "ndim", 1) > 0:
        return tuple(map(copy_containers, value))
    return value


def convert_labelled_series(value: Any, names: Mapping[Any, int]) -> Any:
    """A pandas Series that is labelled with any of the names, as a dictionary. Anything else is left as it is."""
    if not hasattr(value, "iloc") or value.ndim != 1 or not any(label in names for label in value.index):
        return value
    if list(value.index) == list(range(len(value))) and set(value.index) != set(names):
        return value  # pandas' own row numbers
    if not value.index.is_unique:
        raise ValueError(f"A Series has more than one value for {value.index[value.index.duplicated()][0]!r}.")
    return dict(value.items())


class Topology:
    """The geometry of a frame (`rotations`) or a truss."""

    def __init__(
        self,
        nodes: Mapping[Any, Sequence[float]],
        members: Mapping[Any, Sequence[Any]],
        supports: Mapping[Any, str],
        rotations: bool,
    ) -> None:
        check_mapping(nodes, "nodes", "{'A': (0, 0)}")
        check_mapping(members, "members", "{'AB': ('A', 'B', 'beam')}")
        check_mapping(supports, "supports", "{'A': 'pinned'}")
        if not members or len(nodes) > MAX_NODES:
            raise ValueError(f"A structure needs at least one member, and at most {MAX_NODES:,} nodes.")
        self.nodes = Names("node", nodes)
        self.coordinates = _read_coordinates(nodes, (2,) if rotations else (2, 3))
        self.dimension = self.coordinates.shape[1]
        self.directions = Names("direction", ["x", "y", "rz"] if rotations else "xyz"[: self.dimension])
        self._read_members(members)
        self.held = np.zeros((len(nodes), len(self.directions)), bool)
        for node, kind in supports.items():
            self.held[self.nodes.find(node, "A support"), self._parse_support(node, kind)] = True

    def _read_members(self, members: Mapping[Any, Sequence[Any]]) -> None:
        for name, member in members.items():
            if not isinstance(member, tuple | list) or len(member) not in (2, 3):
                raise ValueError(f"Member {name!r} must be (start, end) or (start, end, group), not {member!r}.")
        self.members = Names("member", members)
        groups = [member[2] if len(member) == 3 else name for name, member in members.items()]
        self.groups = Names("group", groups)
        self.group_of = np.array([self.groups[group] for group in groups])
        for name in self.groups.keys() & self.members.keys():
            if np.flatnonzero(self.group_of == self.groups[name]).tolist() != [self.members[name]]:
                raise ValueError(f"{name!r} names both a member and a group of other members. Rename one.")
        self.ends = np.array(
            [[self.nodes.find(end, f"Member {name!r}") for end in member[:2]] for name, member in members.items()]
        )
        self.vectors = self.coordinates[self.ends[:, 1]] - self.coordinates[self.ends[:, 0]]
        self.lengths = np.linalg.norm(self.vectors, axis=1)
        for index in np.flatnonzero(self.lengths <= 1e-9 * self.lengths.max()):
            raise ValueError(f"Member {list(members)[index]!r} has no length: its two nodes are at one place.")
        for index in np.setdiff1d(np.arange(len(self.nodes)), self.ends):
            raise ValueError(f"Node {list(self.nodes)[index]!r} is loose: no member ends there. Connect or remove it.")

    def check_joints(self, unjoined: Collection[Name]) -> None:
        """Refuse a node that lies on a member or on another node without joining it, unless it is in `unjoined`."""
        if isinstance(unjoined, str) or not isinstance(unjoined, Collection):
            raise TypeError(f"unjoined must be a list of nodes, such as ['B'], not {unjoined!r}.")
        allowed, names = {self.nodes.find(name, "unjoined") for name in unjoined}, list(self.nodes)
        links = set(map(frozenset, self.ends.tolist()))
        for node, member, position, is_exact in self._find_contacts():
            end = self.ends[member, round(position)] if min(position, 1 - position) <= _CONTACT else None
            is_flat_triangle = not is_exact and all({node, each} in links for each in self.ends[member])
            if node in allowed or end in allowed or is_flat_triangle:
                continue
            if end is None:
                fault = f"member {list(self.members)[member]!r}, but is not joined to it. Split the member at that node"
            else:
                fault = f"node {names[end]!r}, but is not joined to it. Use one node for both (a hinge is a release)"
            raise ValueError(
                f"Node {names[node]!r} lies on {fault}. If no force should pass there, give unjoined=[{names[node]!r}]."
            )

    def _find_contacts(self) -> Iterator[tuple[int, int, float, bool]]:
        """For each node on a member that does not end there: both, the position, and whether the contact is exact."""
        from scipy.spatial import KDTree

        tree, starts = KDTree(self.coordinates), self.coordinates[self.ends[:, 0]]
        shortest = np.full(len(self.nodes), np.inf)
        np.minimum.at(shortest, self.ends, self.lengths[:, None])
        for batch in np.array_split(np.arange(len(starts)), len(starts) // _MEMBERS_PER_QUERY + 1):
            nearby = tree.query_ball_point(
                starts[batch] + self.vectors[batch] / 2, self.lengths[batch] * (0.5 + _CONTACT)
            )
            nodes, members = np.concatenate(nearby), np.repeat(batch, list(map(len, nearby)))
            offsets, vectors, lengths = (
                self.coordinates[nodes] - starts[members],
                self.vectors[members],
                self.lengths[members],
            )
            positions = np.clip((offsets * vectors).sum(1) / lengths**2, 0, 1)
            distances = np.linalg.norm(offsets - positions[:, None] * vectors, axis=1)
            is_near = distances <= _CONTACT * np.minimum(lengths, shortest[nodes])
            is_contact = is_near & (self.ends[members] != nodes[:, None]).all(1)
            columns = nodes, members, positions, distances <= 1e-9 * lengths
            yield from zip(*(column[is_contact] for column in columns), strict=True)

    def _parse_support(self, node: Name, kind: Any) -> list[int]:
        shorthands = {"fixed": list(self.directions), "pinned": "xyz"[: self.dimension]}
        directions = shorthands.get(kind, kind.split()) if isinstance(kind, str) else []
        if not directions or not set(directions) <= set(self.directions):
            raise ValueError(
                f"The support at {node!r} must be 'fixed', 'pinned', or the directions that it holds, out of "
                f"{' '.join(self.directions)!r} (a roller on level ground is 'y'), not {kind!r}."
            )
        return [self.directions[direction] for direction in directions]

    def select(self, name: Any, context: str) -> np.ndarray:
        """A member's index, or an array of the indices of a group's members."""
        if isinstance(name, Hashable) and name in self.members:
            return np.array(self.members[name])
        if not isinstance(name, Hashable) or name not in self.groups:
            hint = suggest_name(name, [*self.groups, *self.members]) or f" The groups are: {format_names(self.groups)}."
            raise ValueError(f"{context} names the unknown member or group {name!r}.{hint}")
        return np.flatnonzero(self.group_of == self.groups[name])

    def locate(self, node: Name, direction: str, context: str) -> tuple[int, int]:
        return self.nodes.find(node, context), self.directions.find(direction, context)

    def expand_by_group(self, label: str, value: Any) -> Any:
        """One value for each group, from one number, a dictionary, or an array in the groups' order."""
        value = convert_labelled_series(value, self.groups)
        if isinstance(value, Mapping):
            for group in value:
                self.groups.find(group, label)
            for group in [group for group in self.groups if group not in value]:
                member = list(self.members)[np.flatnonzero(self.group_of == self.groups[group])[0]]
                raise ValueError(f"{label} has no value for the group {group!r}, to which member {member!r} belongs.")
            return stack_scalars(label, [value[group] for group in self.groups])
        value = as_float(value)
        if value.shape not in ((), (len(self.groups),)):
            raise ValueError(
                f"{label} must be one number, a dictionary by group, or one value for each of the groups "
                f"{format_names(self.groups)}, but has shape {value.shape}."
            )
        return get_namespace(value).broadcast_to(value, (len(self.groups),))

    def number_equations(self, free: np.ndarray) -> np.ndarray:
        """Equation numbers by node and direction, in the narrowest of a few orders; one past the last if not free."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        count = len(self.nodes)
        links = self.ends[free[self.ends].any(axis=2).all(axis=1)]
        graph = coo_array((np.ones(len(links)), links.T), shape=(count, count)).tocsr()
        sweeps = [np.lexsort(np.roll(self.coordinates.T, shift, axis=0)) for shift in range(self.dimension)]

        def build_equations(order: np.ndarray) -> np.ndarray:
            numbered = np.empty(free.shape, int)
            numbered[order] = np.where(free[order], free[order].cumsum().reshape(free.shape) - 1, free.sum())
            return numbered

        def compute_bandwidth(numbered: np.ndarray) -> int:
            used, active = numbered[self.ends], free[self.ends]
            return int((np.where(active, used, 0).max(axis=(1, 2)) - used.min(axis=(1, 2))).max())

        orders = [*sweeps, np.arange(count), reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True)]
        return min(map(build_equations, orders), key=compute_bandwidth)


def stack_scalars(label: str, values: Sequence[Any]) -> Any:
    arrays = [as_float(value) for value in values]
    if any(array.ndim for array in arrays):
        raise ValueError(f"Each entry of {label} must be one number: an analysis is of one sample.")
    return jnp.stack(arrays) if is_traced(arrays) else np.array(arrays)


def _read_coordinates(nodes: Mapping[Any, Sequence[float]], dimensions: tuple[int, ...]) -> np.ndarray:
    rows: list[list[float]] = []
    for name, point in nodes.items():
        allowed = (len(rows[0]),) if rows else dimensions
        if not isinstance(point, tuple | list | np.ndarray | jnp.ndarray) or len(point) not in allowed:
            raise ValueError(f"Node {name!r} must have {' or '.join(map(str, allowed))} coordinates, not {point!r}.")
        values = point.tolist() if hasattr(point, "tolist") and not is_traced(point) else point
        rows.append([check_constant(value, f"Each coordinate of node {name!r}") for value in values])
    return np.array(rows).reshape(len(rows), len(rows[0]) if rows else dimensions[0])
