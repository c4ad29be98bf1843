"""What the demos share: two folders, and output that suits mpirun and machines without OpenGL."""

from pathlib import Path

from mpi4py import MPI

import tfd_fenicsx as tfd

MESHES = Path(__file__).parents[1] / "meshes"
RESULTS = Path("results")
RESULTS.mkdir(exist_ok=True)


def say(text):
    if MPI.COMM_WORLD.rank == 0:
        print(text)


def screenshot(source, file, **options):
    try:
        tfd.view(source, screenshot=file, **options)
    except tfd.InputError as error:
        say(f"No picture. {error}")
