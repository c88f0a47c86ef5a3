"""What the first-order analysis of a system returns."""

import numpy as np

from jaxrel.results.base import Result, record
from jaxrel.results.design_point import DesignPointResult
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.results.display import Table


@record
class SystemResult(Result):
    """A system whose components are replaced by their tangent planes. pf is NaN if a component has none.

    Attributes:
        components: Each component's own FORM result, by name.
        correlation: Between the components' planes at their nearest design points, in the order of `components`.
        bounds: Ditlevsen's (low, high) for a series system, else None. They bound the first-order pf, not the true one.
    """

    components: dict[str, DesignPointResult]
    correlation: np.ndarray
    bounds: tuple[float, float] | None
    _joint_points: np.ndarray | None = None

    @property
    def joint_points(self) -> np.ndarray:
        """Where each cut set of the planes is nearest the origin."""
        return np.empty(0) if self._joint_points is None else self._joint_points

    def find_owners(self, u: np.ndarray, tolerance: float) -> list[str]:
        """The components that have a design point at u."""
        points = ((name, point) for name, each in self.components.items() for point in each.design_points)
        return list(dict.fromkeys(name for name, point in points if np.allclose(u, point.u, atol=tolerance)))

    def facts(self) -> list[tuple[str, str]]:
        """The labelled lines of the printed result."""
        facts = [("system FORM", "none" if np.isnan(self.pf) else f"beta {self.beta:z.4f}, pf {self.pf:.4e}")]
        if self.bounds is not None:
            facts.append(("its Ditlevsen bounds", f"{self.bounds[0]:.4e} to {self.bounds[1]:.4e}"))
        return facts

    def tables(self) -> list[Table]:
        """A row for each component."""
        rows = [
            (name, f"{each.beta:z.4f}", f"{each.pf:.4e}", str(len(each.design_points)))
            if each.converged
            else (name, "-", "-", "0")
            for name, each in self.components.items()
        ]
        return [[("component", "FORM beta", "FORM pf", "design points"), *rows]] if rows else []


def explain_missing_pf(reason: str) -> Diagnostic:
    return Diagnostic("no_system_pf", f"There is no first-order pf of the system, because {reason}.")


def check_integration_error(error: float, max_error: float) -> tuple[Diagnostic, ...]:
    text = f"The system's first-order pf has a standard error of {error:.0%} from its integration."
    return (Diagnostic("system_pf_imprecise", text),) * (error > max_error)
