"""The step within a box, against SciPy's solver."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from tfd_fenicsx.inverse.fit.least_squares import within_box


@pytest.mark.parametrize("size", [1, 2, 5, 30])
def test_the_step_within_a_box_is_the_least(size):
    rng = np.random.default_rng(size)
    for _ in range(30):
        scales = 10 ** rng.uniform(-6, 6, size)
        matrix, target = rng.normal(size=(size, size)), 3 * rng.normal(size=size)
        low, high = -rng.choice([0, 0.3, 9], size), rng.choice([0.3, 9], size)
        ours = scales * within_box(matrix * scales, target, low / scales, high / scales)
        theirs = lsq_linear(matrix, target, (low, high), "bvls", max_iter=1000)
        assert theirs.success and ours == pytest.approx(theirs.x, abs=1e-8)
