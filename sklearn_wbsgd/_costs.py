"""A model of the machine, from which phases and preconditioners work out what they cost.

A *cost* is a count and never a clock, so that fits repeat exactly. Its unit is the time to read
one stored value of a dense X in a pass, which is about 0.3 ns.
"""

#: Reaching a row at all.
ROW_OVERHEAD = 10
#: Reading one entry of a sparse row.
SPARSE_VALUE = 2
#: The loss's arithmetic on one row in a pass.
ROW_ARITHMETIC = 8
#: The vector arithmetic on one column in a pass.
COLUMN_ARITHMETIC = 12
#: Scaling and copying one entry of a matrix.
MATRIX_ARITHMETIC = 12
#: One entry of a matrix in a pair of triangular solves.
TRIANGULAR_SOLVE = 1.5
#: The operations that a matrix product does in one unit.
PRODUCT_FLOPS = 32
#: The operations that a Cholesky factorisation does in one unit.
FACTOR_FLOPS = 16
#: Python's overhead for one task.
CALL_COST = 1.5e5
#: Python's overhead for one round of the loop.
ROUND_COST = 1.5e6
#: Sending one value to a Dask worker, or fetching one.
REMOTE_VALUE = 150
#: A block of this many values stays in the processor's cache.
CACHED_BLOCK = 2**17
#: A block of this many stays in the nearest cache, beside the results made from it.
NEAR_BLOCK = 2**15
#: The bytes that a copied row takes in a smaller problem, for each unit of its cost.
GATHERED_BYTES = 32
#: A fit holds about so many arrays of the size of its Hessian at once.
MATRICES_HELD = 6
