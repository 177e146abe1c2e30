"""The estimator's parameters that steer a fit."""

from dataclasses import dataclass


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

    @property
    def asks_for_batches(self) -> bool:
        """Whether a parameter was given that only the weighted batches can honour."""
        chosen = self.solver, self.batch_size, self.partition, self.lipschitz, self.sampling
        usual = "primal_dual", "auto", "sorted", "auto", "weighted"
        return chosen != usual or self.precondition == "none"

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
