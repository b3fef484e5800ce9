"""Small files in the formats that pdlops reads, written without its own writers."""

import struct

import h5py
import numpy as np

ENVI_TYPES = {
    "u1": 1, "i2": 2, "i4": 3, "f4": 4, "f8": 5, "u2": 12, "u4": 13, "i8": 14, "u8": 15,
}  # fmt: skip
_AXES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}


def ramp(shape=(4, 5, 6), dtype="<f4"):
    """Values that differ everywhere, so that any mix-up of axes shows."""
    return (1 + np.arange(np.prod(shape)).reshape(shape)).astype(dtype)


def write_envi(
    folder, values, fields=None, *, interleave="bsq", offset=0, name="scene", suffix=".img"
):
    """Write an image and return its header. A field set to None is left out."""
    header = {
        **dict(zip(("lines", "samples", "bands"), values.shape, strict=True)),
        "header offset": offset,
        "data type": ENVI_TYPES[values.dtype.str[1:]],
        "interleave": interleave,
        "byte order": int(values.dtype.str[0] == ">"),
        **(fields or {}),
    }
    lines = ["ENVI"]
    for key, value in header.items():
        if isinstance(value, list | np.ndarray):
            value = "{" + ", ".join(map(str, value)) + "}"
        if value is not None:
            lines.append(f"{key} = {value}")
    data = values.transpose(_AXES[interleave.lower()]).tobytes()
    (folder / f"{name}{suffix}").write_bytes(b"\x07" * offset + data)
    (folder / f"{name}.hdr").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return folder / f"{name}.hdr"


def write_lan(path, values, *, magic=b"HEAD74", order="<", packing=0):
    rows, cols, bands = values.shape
    sizes = "i" if magic == b"HEAD74" else "f"
    head = magic + struct.pack(f"{order}hh6x2{sizes}", packing, bands, cols, rows)
    head = head.ljust(112, b"\0") + struct.pack(f"{order}4f", 500015.0, 4000015.0, 30.0, 30.0)
    lines = values.transpose(0, 2, 1).astype(f"{order}i2" if packing == 2 else "u1")
    if packing == 1:
        lines = lines[:, :, ::2] * 16 + lines[:, :, 1::2]
    path.write_bytes(head + lines.tobytes())
    return path


def write_mat73(path, variables, **storage):
    """MATLAB's v7.3 layout: HDF5 after a 512-byte banner, with the axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if isinstance(value, list):
                codes = [np.array([[ord(c)] for c in text], "u2") for text in value]
                parts = [file.create_dataset(f"#refs#/{i}", data=c) for i, c in enumerate(codes)]
                for part in parts:
                    part.attrs["MATLAB_class"] = np.bytes_("char")
                file.create_dataset(name, data=[[p.ref] for p in parts], dtype=h5py.ref_dtype)
                file[name].attrs["MATLAB_class"] = np.bytes_("cell")
            else:
                value = np.atleast_2d(value)
                file.create_dataset(name, data=value.T, **storage)
                kind = {"float64": "double", "float32": "single"}.get(value.dtype.name)
                file[name].attrs["MATLAB_class"] = np.bytes_(kind or value.dtype.name)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
    return path


def cut_short(path, keep=0.7):
    path.write_bytes(path.read_bytes()[: int(keep * path.stat().st_size)])
    return path
