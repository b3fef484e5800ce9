"""The options of a run, as one object."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Options:
    """What the solvers take by keyword, as the user gave it. `solve` says what each means.

    The defaults are for a solver that lacks the option.
    """

    delta: Any = 0.0
    noise_std: Any = None
    noise: Any = None
    fidelity: Any = None
    valid: Any = None
    smooth: Any = None
    x0: Any = None
    v0: Any = None
    tol: float | None = None
    niter: int = 0
    max_time: float | None = None
    stop: Any = None
    precondition: Any = True
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float = 60.0
    check_adjoint: bool = True
    show: bool | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """Pick the options from the ``locals()`` of a public function."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})
