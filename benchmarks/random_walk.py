"""A rival for free curves: the textbook Kalman smoother of a random walk.

The curve is a walk of the first order and the noise is white, both with the variances of greatest
likelihood. It borrows the package's model and filter, so only the statistics differ: it has no
other order, no change points, no outliers and no correlation.
"""

from contextlib import contextmanager
from unittest.mock import patch

from tfd_fenicsx.inverse.curves.search import Search

# The keyword of `invert`, and the change to a case, that go with it.
OPTIONS = {"noise_model": "independent"}
CHANGES = ("inverse.noise_model=independent",)


@contextmanager
def as_random_walk():
    """Within this, a fit with `OPTIONS` is the rival's."""
    with patch.object(Search, "explored", lambda search, *_: search.plain([1])):
        yield
