"""The datasets of an HDF5 file, and the one that a key names."""

from posixpath import dirname, join
from typing import Any

from pdlops.hsi.files.images.cf import text

_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable"

Datasets = dict[str, Any]


def datasets_in(file: Any) -> Datasets:
    """Each dataset with values, once, by its path."""
    found = {}

    def visit(name: str, item: Any) -> None:
        if _has_values(item):
            found[name] = item

    file.visititems(visit)
    return found


def chosen(
    file: Any, datasets: Datasets, known: list[str], key: str | None, flag: str
) -> tuple[Any, Datasets]:
    """The image with this path or end of a path, else the one known; and what may describe it."""
    images = {name: dataset for name, dataset in datasets.items() if _is_image(dataset)}
    if key is not None:
        path = key.strip("/")
        known = [path] if path and _is_image(file.get(path)) else _ending_in(path, list(images))
        known = known or _links_to_images(file, path)
    if len(known) == 1:
        image, group = file[known[0]], dirname(known[0])
        # NeXus links an image and its axes into one group, perhaps from other files.
        beside = {join(group, name): item for name, item in file[group or "/"].items()}
        elsewhere = datasets_in(image.file) if image.file != file else {}
        return image, elsewhere | datasets | {n: d for n, d in beside.items() if _has_values(d)}

    largest = sorted(known or images, key=lambda name: -file[name].size)[:8]
    listed = ", ".join(f"{n} ({'x'.join(map(str, file[n].shape))})" for n in largest) or "none"
    problem = (
        "its layout does not say which image is meant"
        if key is None
        else f"no single image is called {key!r}"
    )
    raise ValueError(f"{problem}; name one with {flag} (in Python, key=). The largest: {listed}")


def _links_to_images(file: Any, end: str) -> list[str]:
    links: list[str] = []
    file.visit_links(links.append)
    paths = _ending_in(end, links)
    for path in paths:
        if file.get(path) is None:
            link = file.get(path, getlink=True)
            target = " in ".join(filter(None, [link.path, getattr(link, "filename", "")]))
            raise ValueError(f"{path} is a link to {target}, which is missing; copy that too")
    return [path for path in paths if _is_image(file[path])]


def _ending_in(end: str, paths: list[str]) -> list[str]:
    return [path for path in paths if f"/{path}".endswith(f"/{end}")]


def _has_values(item: Any) -> bool:
    import h5py

    if not isinstance(item, h5py.Dataset) or not item.size:
        return False
    return not text(item.attrs.get("NAME")).startswith(_NO_VARIABLE)


def _is_image(item: Any) -> bool:
    return _has_values(item) and item.ndim > 1 and item.dtype.kind in "iufb"
