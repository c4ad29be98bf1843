"""The error of a reduction that does not converge."""

from ...errors import NumericalError


class NotReducible(NumericalError):
    """There is no small model of this run. `reason` can follow "because"."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"The reduced model does not converge, because {self.reason}."
