from mpi4py import MPI

import pytest

from tfd_fenicsx.errors import InputError
from tfd_fenicsx.plot.view import find_backend
from tfd_fenicsx.runtime.parallel import on_root


@pytest.fixture(scope="session")
def gl():
    try:
        on_root(MPI.COMM_WORLD, lambda: find_backend(window=False))
    except InputError as error:
        pytest.skip(str(error))
