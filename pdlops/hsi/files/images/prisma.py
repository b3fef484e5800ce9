"""The VNIR and SWIR cubes of the PRISMA satellite, in HDF-EOS5 files.

They are stored as (rows, bands, columns). The file's attributes list the band centres from long to
short, with zeros for the detector's unused rows, and give the scale.
"""

from posixpath import basename
from typing import Any

import numpy as np

from pdlops.hsi.files.hdf5_arrays import image_array
from pdlops.hsi.files.images.raster import Raster, stated_band_axis
from pdlops.hsi.files.input_file import InputFile

_DETECTORS = {"VNIR_Cube": "Vnir", "SWIR_Cube": "Swir"}
_BAND_AXIS = 1
_LARGEST_COUNT = 65535


def recognises(image: Any) -> bool:
    """Whether an h5py dataset is one of the two cubes."""
    return image.ndim == 3 and basename(image.name) in _DETECTORS and "/PRS_L" in image.name


def read_cube(source: InputFile, image: Any) -> Raster:
    """Open one detector's cube, with its bands in rising order unless the user lists them all."""
    detector, bands = _DETECTORS[basename(image.name)], image.shape[_BAND_AXIS]
    attributes = image.file.attrs
    if stated_band_axis(source, image.shape) not in (None, _BAND_AXIS):
        raise ValueError("a PRISMA cube has its bands along axis 1, so leave out the band axis")

    def numbers(name: str, count: int = 1) -> np.ndarray:
        values = np.ravel(attributes.get(name, [])).astype(float)
        if values.size != count:
            raise ValueError(
                f"it is a PRISMA product, but its attribute {name} has {values.size} values and "
                f"not {count}; get the file again, or convert it to ENVI"
            )
        return values

    centres = numbers(f"List_Cw_{detector}", bands)
    options: dict[str, Any] = {"wavelengths": centres, "wavelength_units": "nm"}
    if f"List_Fwhm_{detector}" in attributes:
        options["fwhm"] = numbers(f"List_Fwhm_{detector}", bands)
    if "/PRS_L1" in image.name:
        options["gain"] = 1 / numbers(f"ScaleFactor_{detector}")[0]
        options["offset"] = -numbers(f"Offset_{detector}")[0]
    else:
        low, high = (numbers(f"L2Scale{detector}{end}")[0] for end in ("Min", "Max"))
        options["gain"], options["offset"] = (high - low) / _LARGEST_COUNT, low
    raster = Raster(image_array(source.path, image, (0, 2, _BAND_AXIS)), options)
    raster.notes.append(f"Read PRISMA's {basename(image.name)}, scaled by the file's attributes.")
    if source.bands == bands:
        options["good_bands"] = centres > 0
    else:
        rising = np.argsort(centres)
        raster.keep_bands(rising[centres[rising] > 0])
    return raster
