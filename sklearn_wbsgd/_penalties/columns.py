"""What the user has asked of each column, from which follows a penalty of any strength."""

from typing import NamedTuple

import numpy as np

from .._types import Flags, Floats, Indices
from .penalty import Penalty


class ColumnRules(NamedTuple):
    """Each array has one entry for each column."""

    l1_ratio: float
    #: What multiplies the strength of the penalty. It is finite.
    factor: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def plain(cls, n_columns: int, l1_ratio: float = 0.0) -> "ColumnRules":
        """Return the rules that treat all columns alike, and bound none."""
        unbounded = np.full(n_columns, np.inf)
        return cls(l1_ratio, factor=np.ones(n_columns), lower=-unbounded, upper=unbounded)

    @property
    def excludes_zero(self) -> Flags:
        """Which coefficients cannot be zero."""
        return (self.lower > 0) | (self.upper < 0)

    @property
    def is_penalised(self) -> Flags:
        """Which coefficients depend on the strength of the penalty."""
        return (self.factor > 0) & (self.lower < self.upper)

    def holding_penalised(self) -> "ColumnRules":
        """Return the rules that an infinitely strong penalty amounts to."""
        origin = np.clip(0.0, self.lower, self.upper)
        lower, upper = (
            np.where(self.is_penalised, origin, each) for each in (self.lower, self.upper)
        )
        return self._replace(lower=lower, upper=upper)

    @property
    def has_kinks(self) -> bool:
        """Whether a penalty under these rules has any."""
        return self.penalty(1.0, fit_intercept=True).has_kinks

    def take(self, columns: Indices) -> "ColumnRules":
        """Return the rules of some columns."""
        arrays = self.factor[columns], self.lower[columns], self.upper[columns]
        return ColumnRules(self.l1_ratio, *arrays)

    def penalty(self, strength: float, fit_intercept: bool) -> Penalty:
        """Return the penalty of the columns and the intercept."""
        weights, reach = np.append(strength * self.factor, 0.0), np.inf if fit_intercept else 0.0
        return Penalty(
            l1=self.l1_ratio * weights,
            l2=(1 - self.l1_ratio) * weights,
            lower=np.append(self.lower, 0.0 - reach),
            upper=np.append(self.upper, reach),
        )
