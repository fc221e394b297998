"""Telling the user when the sums can no longer give an accurate solution."""

import sys
import warnings

from online_sqn.errors import PrecisionWarning

ILL_CONDITIONED = 1e10
"""Of an equilibrated Gram matrix. Past this, fewer than 6 of float64's 16 digits are left."""


def warn_if_losing_digits(condition: float) -> None:
    """Warn if a Gram matrix is so ill-conditioned that solving with it loses most digits.

    `condition` is that of the matrix scaled to a unit diagonal, with exactly dependent columns
    left out: those are ordinary input, and QR would not help them.
    """
    if condition > ILL_CONDITIONED:
        # The text carries no figure, so that Python shows it once and not at every solve.
        warnings.warn(
            "Some columns are nearly dependent, and the coefficients are losing most of their "
            'digits. Switch to precision="qr" (--precision qr) to keep them.',
            PrecisionWarning,
            stacklevel=2,
        )


def warn_if_weights_underflow(weight: float, squared_weight: float) -> None:
    """Warn if the sums of the weights no longer tell how many rows there are."""
    if weight > 0 and squared_weight < sys.float_info.min:
        warnings.warn(
            "The weights are all so small that their squares underflow, and the fit is wrong. "
            "Multiply them by a constant, so that the largest is over 1e-100.",
            PrecisionWarning,
            stacklevel=2,
        )
