"""What solving a model saves against restarted PDHG, which `solve` falls back on."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import problems
from harness import quietly, seconds, section

import pdlops

PHOTO, COLOUR = (200, 260), (150, 200, 3)


def photograph(reg: Callable[..., object], width: float, std: float) -> problems.Problem:
    return problems.mirrored_blur(problems.picture("camera", PHOTO), width, std, reg(PHOTO))


def colour() -> problems.Problem:
    truth = problems.picture("astronaut", COLOUR[:2])
    return problems.mirrored_blur(truth, (1.5, 1.5, 0), 0.02, pdlops.TV(COLOUR, channel_axis=-1))


def coils() -> problems.Problem:
    return replace(problems.multicoil_mri(), reg=pdlops.TV((64, 64)))


CASES = {
    "motion blur, 96 x 96": (problems.motion_blur, 1e-4),
    "zero-edged blur with a box, 128 x 128": (problems.deblurring, 1e-4),
    "tomography from 30 views, 96 x 96": (problems.tomography, 1e-4),
    "MRI with six coils, 64 x 64": (coils, 1e-4),
    "post-stack inversion, 128 x 64": (problems.poststack, 1e-4),
    "inpainting, 96 x 96": (problems.inpainting, 1e-4),
    "colour TV, mirrored blur, 150 x 200 x 3": (colour, 1e-4),
    "Huber TV, mirrored blur, 200 x 260": (
        partial(photograph, partial(pdlops.HuberTV, epsilon=0.02), 2.0, 0.01),
        1e-4,
    ),
    "TGV denoising, 200 x 260": (partial(photograph, pdlops.TGV, 0.0, 0.1), 1e-4),
    "gravity: weighted l1 in a box, 324 x 6912, `tol=1e-3`": (problems.gravity, 1e-3),
    "NMR relaxometry: positive l2, 64 x 64, `tol=1e-3`": (problems.relaxometry, 1e-3),
}


def cost(solve: Callable[..., pdlops.Result]) -> tuple[int, float]:
    quietly(solve, niter=2)  # compiles
    results = []
    spent = seconds(lambda: results.append(solve()))
    if not results[0].converged:
        raise RuntimeError(results[0].message)
    return results[0].nmatvec, spent


def row(name: str) -> str:
    make, tol = CASES[name]
    job = make()
    plain = partial(pdlops.RestartedPDHG(job.Op).solve, job.y, job.reg, tol=tol, **job.options)
    (ours, our_time), (theirs, their_time) = cost(partial(job.solve, tol=tol)), cost(plain)
    return f"{name} | {ours} | {theirs} | {our_time:.2f} | {their_time:.2f}"


def sections() -> list[str]:
    return [
        section(
            "Products with the operator",
            "Whole calls at `tol=1e-4`, with TV unless the row says otherwise: `solve`, and "
            "`RestartedPDHG`, which is what `solve` runs where [no model applies](algorithms.md). "
            "Products with the operator or its adjoint include set-up and checks.",
            "problem | products | `RestartedPDHG` | seconds | `RestartedPDHG`",
            map(row, CASES),
        )
    ]
