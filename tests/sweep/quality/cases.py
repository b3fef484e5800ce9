"""Seeded problems with the flaws of real data, and the least error that any delta gives on them."""

import io
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage
from sweep.quality import instruments

import pdlops

norm = np.linalg.norm
TOL = 1e-3
CAMERA = ("JPEG", "outliers", "clipping", "speckle", "smooth noise")
FLAWS = {
    "identity": CAMERA,
    "blur": (*CAMERA, "edges", "width", "finer grid"),
    "motion": (*CAMERA, "edges", "width", "finer grid"),
    "zoom": ("JPEG", "outliers", "smooth noise", "edges", "width", "finer grid"),
    "gaps": ("outliers", "clipping", "speckle"),
    "ct": ("outliers", "smooth noise", "finer grid", "rings", "beam hardening"),
    "mri": ("outliers", "finer grid", "phase"),
    "poststack": ("outliers", "clipping", "smooth noise", "width", "finer grid"),
    "prestack": ("outliers", "smooth noise", "width"),
    "fredholm": ("outliers", "smooth noise", "width"),
}
OPERATORS = (*FLAWS, "identity", "blur", "blur", "ct")
IMAGING = ("identity", "blur", "motion", "zoom", "gaps", "ct", "mri")
FLAWLESS = 0.25


@dataclass(frozen=True, eq=False)
class Case:
    seed: int
    operator: str
    flaw: str
    subject: str
    Op: Any
    y: np.ndarray
    reg: Any
    truth: np.ndarray

    def __str__(self):
        return f"seed {self.seed}: {self.operator}, {self.subject} {self.truth.shape}, {self.flaw}"

    def solve(self, **options):
        """Return the result, and the texts of the warnings."""
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = pdlops.solve(self.Op, self.y, self.reg, **{"tol": TOL, **options})
        return result, [str(each.message) for each in caught]

    def error(self, x):
        return float(norm(x.ravel() - self.truth.ravel()) / norm(self.truth))

    @property
    def noise_norm(self):
        """All that the operator and the truth leave unexplained."""
        return float(norm(np.ravel(self.Op @ self.truth.ravel()) - self.y.ravel()))

    def least_error(self):
        """Scan the weight both ways from that of the true noise norm, by octaves, then halves."""
        delta = self.noise_norm
        while (start := self.solve(delta=delta, niter=300)[0]).weight is None:
            delta *= 0.8
            if delta < 1e-3 * self.noise_norm:
                raise RuntimeError(f"No weight was found for {self}")
        errors = {}

        def fit(octave, near):
            fidelity = 2.0**octave / start.weight * pdlops.SquaredL2()
            r = self.solve(fidelity=fidelity, x0=near.x, v0=near, niter=500)[0]
            errors[octave] = self.error(r.x), r
            return r

        fit(0, start)
        for direction in 1, -1:
            for step in range(1, 30):
                fit(direction * step, errors[direction * (step - 1)][1])
                best = min(errors, key=lambda octave: errors[octave][0])
                has_risen = errors[direction * step][0] > 1.15 * errors[best][0]
                if direction * (direction * step - best) >= (1 if has_risen else 5):
                    break
        for octave in best - 0.5, best + 0.5:
            fit(octave, errors[best][1])
        return min(self.error(start.x), *(error for error, _ in errors.values()))


def draw(seed, flaw=None):
    """Return the case of this seed; with ``flaw``, on an operator that can have that one."""
    rng = np.random.default_rng([seed, 7])
    operator = str(rng.choice([name for name in OPERATORS if flaw in (None, "none", *FLAWS[name])]))
    flaw = flaw or ("none" if rng.random() < FLAWLESS else str(rng.choice(FLAWS[operator])))
    Op, clean, truth, reg, subject = getattr(instruments, operator)(rng, flaw)
    y = _recorded(rng, clean, flaw, _noise_level(rng, operator, clean))
    return Case(seed, operator, flaw, subject, Op, y, reg, truth)


def _noise_level(rng, operator, clean):
    """Return a share of the data's variation, or for a camera of its full scale."""
    share = np.exp(rng.uniform(0, 1) * np.log(8))
    if operator == "identity":
        return 0.015 * share
    if operator in ("blur", "motion", "zoom", "gaps"):
        return 0.004 * share
    return {"ct": 0.008, "mri": 0.008, "fredholm": 0.006}.get(operator, 0.03) * share * clean.std()


def _recorded(rng, clean, flaw, level):
    real, imaginary = rng.standard_normal((2, *clean.shape))
    noise = (real + 1j * imaginary) / 2**0.5 if np.iscomplexobj(clean) else real
    if flaw == "smooth noise":
        noise = ndimage.gaussian_filter(noise, rng.uniform(0.6, 1.5))
        noise /= noise.std()
    y = clean + level * noise
    if flaw == "JPEG":
        return _through_jpeg(y, int(rng.integers(40, 91)))
    if flaw == "outliers":
        count = max(round(y.size * np.exp(rng.uniform(np.log(0.002), np.log(0.05)))), 1)
        values = abs(clean).max() * rng.uniform(0.5, 2) * rng.choice([0, 1, 1], count)
        y.flat[rng.choice(y.size, count, replace=False)] = values
    elif flaw == "clipping":
        return np.clip(y, *np.quantile(y, [rng.uniform(0, 0.15), rng.uniform(0.85, 0.98)]))
    elif flaw == "speckle":
        return clean * (1 + rng.uniform(0.05, 0.3) * noise)
    elif flaw == "rings":
        is_faulty = rng.random(y.shape[1]) < rng.uniform(0.1, 1)
        return y + rng.uniform(0.005, 0.03) * clean.max() * is_faulty * rng.normal(size=y.shape[1])
    return y


def _through_jpeg(image, quality):
    file = io.BytesIO()
    pixels = np.rint(255 * image.clip(0, 1)).astype(np.uint8)
    Image.fromarray(pixels).save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file)) / 255
