"""What unmixing returns."""

from dataclasses import dataclass, field

import numpy as np

from pdlops.solvers.status import Status


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Unmixing:
    """The result of `unmix`. Residuals, ``delta`` and ``noise`` are in the cube's own units.

    Attributes
    ----------
    abundances : array of shape (rows, cols, n)
        NaN at invalid pixels.
    brightness : array of shape (rows, cols), or None
        With ``fractions=True``, the factor by which each pixel is brighter than its mixture:
        the fitted spectrum is ``brightness * (E @ abundances)``.
    names : list of str
        Of the endmembers, in the order of the last axis.
    delta : float
        The bound on the residual.
    delta_method : {"auto", "tuned", "floor", "given"}
        How ``delta`` was chosen.
    floor : float
        The least residual that any abundances reach: that of the per-pixel fit.
    residual : float
        ``||E u - y||`` over the valid pixels and the bands in use.
    residual_map : array of shape (rows, cols)
        The same norm at each pixel; NaN at invalid ones.
    noise : array of shape (bands in use,), or None
        The estimated standard deviation of each band's noise, for ``"auto"`` and ``"tuned"``.
    status : Status
    message : str
        Why the run ended, and what to do about it.
    gap : float or None
        A bound on how far the objective is above its minimum, as a share of the objective. That is
        the prior, or for the per-pixel fit the squared residual. None for the entropic method.
    niter : int
        Sweeps over the scene, or entropic steps.
    notes : list of str
        What was assumed or changed on the way.
    warnings : list of str
        Those of the notes which say that the maps may mislead, even if the run converged.

    Examples
    --------
    >>> from pdlops import hsi
    >>> result = hsi.unmix([[[0.9, 0.3], [0.2, 0.8]]], np.eye(2), delta="floor")
    >>> result.converged, result.abundances[0, 0].round(6), result.residual_map.round(3)
    (True, array([0.8, 0.2]), array([[0.141, 0.   ]]))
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
    brightness: np.ndarray | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def converged(self) -> bool:
        """Whether the constraint and the certificate of optimality hold to the tolerance."""
        return self.status is Status.CONVERGED

    def __repr__(self) -> str:
        return (
            f"Unmixing(status='{self.status}', shape={self.abundances.shape}, "
            f"residual={self.residual:.6g}, delta={self.delta:.6g}, floor={self.floor:.6g})"
        )
