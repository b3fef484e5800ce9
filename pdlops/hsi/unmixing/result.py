"""What unmixing returns."""

from dataclasses import dataclass

import numpy as np

from pdlops.solvers.status import Status


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Unmixing:
    """The result of `unmix`. Residuals, ``delta`` and ``noise`` are in the cube's own units.

    Attributes
    ----------
    abundances : array of shape (rows, cols, n)
        NaN at invalid pixels.
    names : list of str
        Of the endmembers, in the order of the last axis.
    delta : float
        The bound on the residual.
    delta_method : {"auto", "floor", "given"}
        How ``delta`` was chosen.
    floor : float
        The least residual that any abundances reach: that of the per-pixel fit.
    residual : float
        ``||E u - y||`` over the valid pixels and the bands in use.
    residual_map : array of shape (rows, cols)
        The same norm at each pixel; NaN at invalid ones.
    noise : array of shape (bands in use,), or None
        The estimated standard deviation of each band's noise, if ``delta`` was ``"auto"``.
    status : Status
    message : str
        Why the run ended, and what to do about it.
    gap : float or None
        The duality gap as a share of the objective. None for the entropic method, which has none.
    niter : int
        Sweeps over the scene, or entropic steps.
    notes : list of str
        What was assumed or changed on the way.
    """

    abundances: np.ndarray
    names: list[str]
    delta: float
    delta_method: str
    floor: float
    residual: float
    residual_map: np.ndarray
    noise: np.ndarray | None
    status: Status
    message: str
    gap: float | None
    niter: int
    notes: list[str]

    @property
    def converged(self) -> bool:
        """Whether the constraint and the certificate of optimality hold to the tolerance."""
        return self.status is Status.CONVERGED

    def __repr__(self) -> str:
        return (
            f"Unmixing(status='{self.status}', shape={self.abundances.shape}, "
            f"residual={self.residual:.6g}, delta={self.delta:.6g}, floor={self.floor:.6g})"
        )
