"""Project the linear part and the samples of the varying terms on one basis."""

from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property

import numpy as np

from ...expressions.formula import Values
from ...fem.system import System
from ..reduction.galerkin import GalerkinProjector
from ..reduction.inputs import Inputs
from ..reduction.krylov import RationalKrylovBasis
from .affine_model import HyperReducedAffineModel
from .samples import EimSamples


class HyperReducedProjector(GalerkinProjector):
    """The Galerkin projector for the basis and the EIM samples as they are now."""

    def __init__(
        self,
        system: System,
        inputs: Inputs,
        basis: RationalKrylovBasis,
        samplers: Sequence[EimSamples],
        nonaffine_parameters: frozenset[str],
    ) -> None:
        super().__init__(system, inputs, basis.vectors, basis.stiffness)
        self._samplers = samplers
        self._nonaffine_parameters = nonaffine_parameters

    @cached_property
    def _defects(self) -> np.ndarray:
        """The paper's methods, which need them, stay on the full model."""
        return np.zeros((len(self._inputs.loads(self._system.values)), len(self._system.sensors)))

    def project(self, values: Values) -> HyperReducedAffineModel:
        def work() -> HyperReducedAffineModel:
            linear = GalerkinProjector.project(self, values)
            outside = self.fields(values)[1]
            return HyperReducedAffineModel(
                **{item.name: getattr(linear, item.name) for item in fields(linear)},
                terms=tuple(
                    one.project(self._basis, outside) for one in self._samplers if len(one)
                ),
            )

        return self._memo("whole", self._nonaffine_parameters, values, work)
