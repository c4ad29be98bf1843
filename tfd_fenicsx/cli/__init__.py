"""The `tfd` command: a case file into calls of the Python interface."""

from .terminal import as_program

__all__ = ["main"]


def main() -> None:
    """Run the command in `sys.argv`, and exit with its status."""
    with as_program():
        from .app import run  # only now, so that Ctrl-C gives no traceback while Typer loads

        run()
