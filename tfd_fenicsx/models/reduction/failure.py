"""The error of a reduction that does not converge."""

from typing import Any

from ...errors import NumericalError


class NotReducible(NumericalError):
    """There is no small model of this run. `reason` can follow "because"."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"The reduced model does not converge, because {reason}.")
        self.reason = reason

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.reason,), vars(self)
