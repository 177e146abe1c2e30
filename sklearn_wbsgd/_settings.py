"""The estimator's parameters that steer a fit."""

from dataclasses import dataclass, replace
from functools import cached_property


@dataclass(frozen=True)
class Settings:
    solver: str = "primal_dual"
    batch_size: int | str = "auto"
    partition: str = "sorted"
    lipschitz: str = "auto"
    sampling: str = "weighted"
    precondition: str = "auto"
    step_size: float | str = "auto"
    average: float = 0.5
    tol: float = 1e-6
    max_iter: int = 2000

    @cached_property
    def for_batches(self) -> list[str]:
        """The given parameters that only the weighted batches can honour."""
        names = "batch_size", "partition", "lipschitz", "sampling"
        given = [name for name in names if getattr(self, name) != getattr(Settings, name)]
        return given + ["precondition"] * (self.precondition == "none")

    @property
    def asks_for_batches(self) -> bool:
        return self.solver == "sgd" or bool(self.for_batches)

    def without_batches(self) -> "Settings":
        """Return the settings for a problem on which the default solver draws no batches."""
        ignored = [] if self.solver == "sgd" else self.for_batches
        return replace(self, **{name: getattr(Settings, name) for name in ignored})

    @property
    def allows_exact_steps(self) -> bool:
        """Whether nothing was asked for that a solve with the whole Hessian would ignore."""
        return not self.asks_for_batches and self.precondition != "diagonal"

    @property
    def sgd_precondition(self) -> str:
        """What ``precondition`` means to ``solver="sgd"``. The paper's steps have none."""
        if self.precondition != "auto":
            return self.precondition
        return "diagonal" if self.step_size == "auto" else "none"
