"""What the proof allows for rounding errors.

These are not settings for speed: a smaller margin could make a claim false. Other constants in this
folder only decide how hard a proof tries. `_preconditioners/basis.py` has the limits at which a
column counts as a combination of others. docs/proof.md states the assumptions to users.
"""

#: The errors of a row's product are as likely up as down, so they add up as a random walk does, to
#: about one rounding error of the norm of its terms. A result may be wrong by this many times that.
NOISE_MARGIN = 16
#: Two objectives may each be that wrong, so they are a tie within this many rounding errors.
TIE = 2 * NOISE_MARGIN
#: Equal terms err alike, so the error of a sum over n rows can grow as n does. The worst case is
#: n/2 rounding errors, and we allow a tenth of that, since sums are cut into pieces and lanes.
SUMMING_ERROR = 0.05
#: Errors of one size in the entries of a symmetric p x p matrix have a norm of about this many
#: times √p times that size, by Wigner's law. That is what a Cholesky factor may be wrong by.
FACTOR_MARGIN = 2
#: Residuals below this share of the targets can count as an exact fit. That leaves five of the
#: sixteen digits for cancellation among the columns.
EXACT_FIT = 1e-11
#: Residuals above this share of the centred targets are never an exact fit.
COARSEST_EXACT_FIT = 1e-6
