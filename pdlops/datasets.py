"""Public measurements for the tutorials: finding, checking and caching them."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import numpy as np

from pdlops.hsi import Cube, Labels, load_cube, load_labels
from pdlops.hsi.files.images.envi_writer import write_image
from pdlops.hsi.files.images.matlab import PAVIA_CREDIT

__all__ = ["Measurement", "Scene", "mobil_gather", "pavia_university", "tooth"]

_CUBE, _LABELS, _CROP = "PaviaU.mat", "PaviaU_gt.mat", "UPavia_Subset.mat"
_TOOTH, _MOBIL = "tooth.h5", "mobil.npy"
_SHA256 = {
    _CUBE: "28447fa87f7a5797845e9a189c0da85e23b1d06a4ba7361e5ff44efbf834d2fb",
    _LABELS: "23f6a426928f9b32984adffe659e29f554f9fb6c93b5a107528d308d5087a829",
    _TOOTH: "ab1d9bd073b7fb1beae4defa991c2a2626605c5cf1f4be0d0203656bc47b6489",
    _MOBIL: "93124c87d7b907e53df05e02fca07a9aeb040aa5e4a0c797b3c002ae5ba9311d",
}
_ORIGIN = "https://www.ehu.eus/ccwintco/uploads"
_MIRROR = (
    "https://huggingface.co/datasets/danaroth/pavia/resolve/"
    "8582000f3769db8e19720efabd0692ad2edfde41"
)
_GITHUB = "https://raw.githubusercontent.com"
_TOMOPY = f"{_GITHUB}/tomopy/tomopy/2c94ed18a06f7908b018c6f8e43d320f8a8488f2"
_PYLOPS = f"{_GITHUB}/PyLops/pylops/cca7184e80da3af1ec27173df7905b676799ec23"
_URLS = {
    _CUBE: (f"{_ORIGIN}/e/ee/{_CUBE}", f"{_MIRROR}/{_CUBE}"),
    _LABELS: (f"{_ORIGIN}/5/50/{_LABELS}", f"{_MIRROR}/{_LABELS}"),
    _TOOTH: (f"{_TOMOPY}/source/tomopy/data/{_TOOTH}",),
    _MOBIL: (f"{_PYLOPS}/testdata/deblending/{_MOBIL}",),
}
_CONVERSION_VERSION = 1
_TIMEOUT_SECONDS = 30
_AROUND_THE_AXIS = slice(40, 552)  # the tooth's detector columns that centre its axis of rotation
_MOBIL_SECONDS_PER_SAMPLE = 0.004


@dataclass(frozen=True)
class Measurement:
    """Measured data, with its real noise.

    Attributes
    ----------
    y : array
        The values.
    coordinates : dict
        For each axis of ``y`` in turn, its name and the positions along it.
    credit : str
        The credit that figures drawn from it should carry.

    Examples
    --------
    >>> trace = Measurement(np.zeros(3), {"time": np.array([0, 0.5, 1])}, credit="")
    >>> trace.coordinates["time"]
    array([0. , 0.5, 1. ])
    """

    y: np.ndarray
    coordinates: dict[str, np.ndarray]
    credit: str


@dataclass(frozen=True)
class Scene:
    """A labelled scene.

    Attributes
    ----------
    cube : Cube
        The image, in the counts that its publishers stored.
    labels : Labels
        Its class numbers (``labels.values``) and their names.
    is_crop : bool
        Whether this is a part of the scene rather than all of it.
    description : str
        What was found, in words.
    credit : str
        The credit that figures drawn from it should carry.

    Examples
    --------
    >>> cube, labels = Cube(np.ones((1, 2, 3))), Labels([[1, 2]])
    >>> Scene(cube, labels, is_crop=False, description="two pixels", credit="").labels.classes
    array([1, 2])
    """

    cube: Cube
    labels: Labels
    is_crop: bool
    description: str
    credit: str


def pavia_university(*, download: bool = False) -> Scene:
    """Load the Pavia University scene, or its 140 x 80 crop where only that is at hand.

    Files are looked for in the folder ``PDLOPS_DATA``, in its ``pavia`` subfolder and in the
    cache (``PDLOPS_CACHE``, or else the user's cache folder). The cube is converted to ENVI in
    the cache once and mapped from there.

    Parameters
    ----------
    download : bool
        Whether to fetch the whole scene (35 MB) into the cache if it is not found.

    Examples
    --------
    This needs the data or a network.

    >>> scene = pavia_university(download=True)  # doctest: +SKIP
    >>> scene.cube.shape  # doctest: +SKIP
    (610, 340, 103)
    """
    shelf = _Shelf("pavia", download)
    cube_file, labels_file = shelf.find(_CUBE), shelf.find(_LABELS)
    is_crop = cube_file is None or labels_file is None
    if is_crop:
        cube_file = labels_file = shelf.find(_CROP)
    if cube_file is None or labels_file is None:
        wanted = f"the Pavia University scene ({_CUBE} with {_LABELS}, or {_CROP})"
        raise shelf.not_found(wanted, "pavia_university")
    _checked_digest(labels_file)
    cube = _converted(cube_file, _checked_digest(cube_file), shelf.cache)
    extent = "a crop of Pavia University" if is_crop else "the whole Pavia University scene"
    description = f"{extent}, {' x '.join(map(str, cube.shape))}"
    credit = PAVIA_CREDIT + ("; crop: Hinojosa, Bacca and Arguello" if is_crop else "")
    return Scene(cube, load_labels(labels_file, key="paviaU_gt"), is_crop, description, credit)


def tooth(*, row: int = 0, download: bool = False) -> Measurement:
    """Load a parallel-beam X-ray scan of a tooth, as a sinogram of 181 views by 512 detectors.

    The values are line integrals of the attenuation, ``-log((counts - dark) / (white - dark))``.
    The coordinates are ``"angle"``, in degrees, and ``"detector"``, in pixels from the axis of
    rotation. The file is looked for as in ``pavia_university``, in the subfolder ``field``.

    Parameters
    ----------
    row : {0, 1}
        Which of the detector's two rows, which see neighbouring slices.
    download : bool
        Whether to fetch the file (1 MB) into the cache if it is not found.

    Examples
    --------
    This needs the data or a network.

    >>> tooth(download=True).y.shape  # doctest: +SKIP
    (181, 512)
    """
    import h5py

    if row not in (0, 1):
        raise ValueError(f"the scan has the rows 0 and 1, not {row!r}")
    with h5py.File(_Shelf("field", download).require(_TOOTH, "tooth"), "r") as file:
        counts, white, dark = (
            file[f"exchange/{name}"][:, row, _AROUND_THE_AXIS].astype(float)
            for name in ("data", "data_white", "data_dark")
        )
        angles = file["exchange/theta"][()]
    white, dark = white.mean(axis=0), dark.mean(axis=0)
    sinogram = -np.log((counts - dark) / (white - dark))
    detectors = np.arange(len(white)) - (len(white) - 1) / 2
    credit = "Tooth: sample data of TomoPy"
    return Measurement(sinogram, {"angle": angles, "detector": detectors}, credit)


def mobil_gather(*, download: bool = False) -> Measurement:
    """Load a marine seismic receiver gather of 60 shots by 1000 samples.

    The coordinates are ``"shot"``, counted from 0, and ``"time"``, in seconds. The file is looked
    for as in ``pavia_university``, in the subfolder ``field``.

    Parameters
    ----------
    download : bool
        Whether to fetch the file (0.2 MB) into the cache if it is not found.

    Examples
    --------
    This needs the data or a network.

    >>> mobil_gather(download=True).y.shape  # doctest: +SKIP
    (60, 1000)
    """
    gather = np.load(_Shelf("field", download).require(_MOBIL, "mobil_gather")).astype(float)
    shots, samples = map(np.arange, gather.shape)
    coordinates = {"shot": shots, "time": samples * _MOBIL_SECONDS_PER_SAMPLE}
    return Measurement(gather, coordinates, "Mobil AVO data set, from the test data of PyLops")


class _Shelf:
    """The folders in which the files of one group are looked for; the cache is the last."""

    def __init__(self, group: str, download: bool) -> None:
        root = os.environ.get("PDLOPS_CACHE") or _pooch().os_cache("pdlops")
        self.cache = Path(root).expanduser() / group
        self._folders = [self.cache]
        if data := os.environ.get("PDLOPS_DATA"):
            self._folders = [Path(data).expanduser() / group, Path(data).expanduser(), self.cache]
        self._download = download

    def find(self, name: str) -> Path | None:
        found = next((f / name for f in self._folders if (f / name).is_file()), None)
        if self._download and name in _URLS and found in (None, self.cache / name):
            return _fetch(name, self.cache)  # keeps a cached file whose checksum is right
        return found

    def require(self, name: str, loader: str) -> Path:
        found = self.find(name)
        if found is None:
            raise self.not_found(name, loader)
        _checked_digest(found)
        return found

    def not_found(self, wanted: str, loader: str) -> FileNotFoundError:
        return FileNotFoundError(
            f"{wanted} is not in {', '.join(map(str, self._folders))}; call {loader}(download=True)"
            ", or set PDLOPS_DATA to the folder that holds it (see datasets/README.md)"
        )


def _pooch() -> ModuleType:
    # In a notebook without ipywidgets, pooch's import warns about a progress bar that we never use.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")
        import pooch
    return pooch


def _checked_digest(file: Path) -> str:
    """Return a file's SHA-256, and refuse the file if the published one has another."""
    digest: str = _pooch().file_hash(str(file))
    if digest != _SHA256.get(file.name, digest):
        raise ValueError(
            f"{file} is not the published file: its SHA-256 is {digest}, not "
            f"{_SHA256[file.name]}; delete it and fetch it again, or read it yourself"
        )
    return digest


def _converted(source: Path, digest: str, cache: Path) -> Cube:
    """Open the ENVI copy of a .mat cube, writing it first if it is absent or damaged."""
    header = cache / f"{source.stem}-{digest[:12]}-v{_CONVERSION_VERSION}.hdr"
    try:
        return load_cube(header)
    except (FileNotFoundError, ValueError):
        values = np.asarray(load_cube(source, key="paviaU").data)
    cache.mkdir(parents=True, exist_ok=True)
    write_image(header, values, {"description": PAVIA_CREDIT}, interleave="bip")
    return load_cube(header)


def _fetch(name: str, cache: Path) -> Path:
    pooch = _pooch()

    # By default, older versions of pooch wait for a stalled server for ever.
    downloader, failures = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS), []
    for url in _URLS[name]:
        try:
            return Path(
                pooch.retrieve(url, f"sha256:{_SHA256[name]}", name, cache, downloader=downloader)
            )
        except (OSError, ValueError) as error:
            failures.append(f"{url}: {' '.join(str(error).split())}")
    raise OSError(
        f"could not download {name} ({'; '.join(failures)}); fetch it by hand into {cache}"
    )
