"""Telling the user when the Gram form is no longer enough."""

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
