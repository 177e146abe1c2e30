"""The sizes beyond which a request is refused at once, since it would exhaust time or memory."""

from typing import NamedTuple

#: Every pass has work for each pair of a row and a class, and each class needs a row.
MOST_CLASSES = 100_000


class Limits(NamedTuple):
    """Every column has a dense coefficient, and several numbers beside it, even if it is empty."""

    owner: str
    columns: int
    #: Counted over all classes or targets, and all values of a path.
    coefficients: int

    def check(self, n_columns: int, n_vectors: int = 1) -> None:
        """Refuse so many vectors of coefficients for so many columns."""
        if n_columns > self.columns:
            raise ValueError(
                f"X has {n_columns:,} columns, and the limit for {self.owner} is {self.columns:,}. "
                "Drop the empty columns, or hash into fewer."
            )
        if n_columns * n_vectors > self.coefficients:
            raise ValueError(
                f"This needs {n_vectors:,} vectors of {n_columns:,} coefficients, and the limit "
                f"for {self.owner} is {self.coefficients:,} in all. Use fewer columns, or fewer "
                "classes, targets or values."
            )


FIT = Limits("a fit", columns=2**28, coefficients=2**31)
STREAM = Limits("partial_fit", columns=2**25, coefficients=2**28)
PATH = Limits("a path or a search", columns=2**25, coefficients=2**31)


def check_classes(count: int) -> None:
    if count > MOST_CLASSES:
        raise ValueError(
            f"There are {count:,} classes, and the limit is {MOST_CLASSES:,}. If y is a quantity, "
            "use WeightedBatchRegressor."
        )
