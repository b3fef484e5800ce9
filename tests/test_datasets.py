import functools
import hashlib
import http.server
import socket
import threading

import h5py
import numpy as np
import pytest
from file_twins import cut_short, ramp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat, savemat

from pdlops import datasets

CUBE, LABELS = ramp(dtype="u2"), np.arange(20, dtype="u1").reshape(4, 5) % 10
ATTENUATION = np.linspace(0, 2, 3 * 2 * 640).reshape(3, 2, 640)


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Stand-ins for the data on a loopback server, whose first address for each is dead."""
    served, requests = tmp_path / "served", []
    served.mkdir()
    savemat(served / "PaviaU.mat", {"paviaU": CUBE})
    savemat(served / "PaviaU_gt.mat", {"paviaU_gt": LABELS})
    np.save(served / "mobil.npy", np.ones((2, 3), "f4"))
    with h5py.File(served / "tooth.h5", "w") as file:
        file["exchange/data"] = 100 + 900 * np.exp(-ATTENUATION)
        file["exchange/data_white"] = np.full((2, 2, 640), [[[990]], [[1010]]])
        file["exchange/data_dark"] = np.full((2, 2, 640), [[[95]], [[105]]])
        file["exchange/theta"] = [0.0, 60, 120]

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            requests.append(self.path)

    httpd = http.server.HTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=served))
    threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
    root = f"http://127.0.0.1:{httpd.server_port}"
    files = list(served.iterdir())
    digests = {f.name: hashlib.sha256(f.read_bytes()).hexdigest() for f in files}
    monkeypatch.setattr(datasets, "_SHA256", digests)
    monkeypatch.setattr(datasets, "_URLS", {n: (f"{root}/gone", f"{root}/{n}") for n in digests})
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("PDLOPS_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("PDLOPS_DATA", raising=False)
    yield served, requests
    httpd.shutdown()
    httpd.server_close()


@pytest.mark.parametrize("loader", ["pavia_university", "tooth", "mobil_gather"])
def test_nothing_is_downloaded_unasked(server, loader):
    with pytest.raises(FileNotFoundError, match=rf"{loader}\(download=True.*PDLOPS_DATA"):
        getattr(datasets, loader)()
    assert not server[1]


def test_the_tooth_is_corrected_by_its_flat_and_dark_fields(server):
    assert_allclose(datasets.tooth(download=True).y, ATTENUATION[:, 0, 40:552], atol=1e-12)
    assert_allclose(datasets.tooth(row=1).y, ATTENUATION[:, 1, 40:552], atol=1e-12)
    with pytest.raises(ValueError, match="rows 0 and 1"):
        datasets.tooth(row=2)


def test_the_gather_is_fetched_and_checked(server, monkeypatch):
    assert_allclose(datasets.mobil_gather(download=True).coordinates["time"], [0, 0.004, 0.008])
    monkeypatch.setenv("PDLOPS_DATA", str(server[0]))
    cut_short(server[0] / "mobil.npy")
    with pytest.raises(ValueError, match="not the published file"):
        datasets.mobil_gather()


def test_the_real_measurements(data_dir):
    assert datasets.mobil_gather().y.shape == (60, 1000)
    scan = datasets.tooth()
    # Every view sees the same mass, and its centre circles the axis of rotation.
    mass = scan.y.sum(axis=1)
    assert mass.std() < 0.01 * mass.mean()
    angles = np.radians(scan.coordinates["angle"])
    circle = np.c_[np.ones_like(angles), np.cos(angles), np.sin(angles)]
    axis = np.linalg.lstsq(circle, scan.y @ scan.coordinates["detector"] / mass)[0][0]
    assert abs(axis) < 1


def test_download_once_from_the_mirror(server):
    scene = datasets.pavia_university(download=True)
    assert not scene.is_crop
    assert isinstance(scene.cube.data, np.memmap)
    assert_array_equal(scene.cube.data, CUBE)
    assert_array_equal(scene.labels.values, LABELS)
    server[1].clear()
    assert datasets.pavia_university(download=True).labels.names[2] == "Meadows"
    assert not server[1]


def test_a_bad_download_is_not_kept(server, tmp_path):
    cut_short(server[0] / "PaviaU.mat")
    with pytest.raises(OSError, match=r"could not download PaviaU\.mat.*SHA256"):
        datasets.pavia_university(download=True)
    assert not list((tmp_path / "cache/pavia").iterdir())


def test_placed_files_are_checked_and_converted_once(server, tmp_path, monkeypatch):
    monkeypatch.setenv("PDLOPS_DATA", str(server[0]))
    datasets.pavia_university(download=True)
    (converted,) = (tmp_path / "cache/pavia").glob("*.img")
    written = converted.stat().st_mtime_ns
    datasets.pavia_university()
    assert converted.stat().st_mtime_ns == written
    cut_short(converted)
    assert_array_equal(datasets.pavia_university().cube.data, CUBE)
    assert not server[1]
    cut_short(server[0] / "PaviaU.mat")
    with pytest.raises(ValueError, match="not the published file"):
        datasets.pavia_university()


def test_the_crop_says_that_it_is_one(server, tmp_path, monkeypatch):
    savemat(tmp_path / "UPavia_Subset.mat", {"paviaU": CUBE[:2], "paviaU_gt": LABELS[:2]})
    monkeypatch.setenv("PDLOPS_DATA", str(tmp_path))
    scene = datasets.pavia_university()
    assert scene.is_crop
    assert scene.description == "a crop of Pavia University, 2 x 5 x 6"


def test_the_real_scene(data_dir, tmp_path, monkeypatch):
    monkeypatch.setenv("PDLOPS_CACHE", str(tmp_path))
    scene = datasets.pavia_university()
    stored = loadmat(data_dir / "pavia" / ("UPavia_Subset.mat" if scene.is_crop else "PaviaU.mat"))
    assert_array_equal(scene.cube.data, stored["paviaU"])
    assert scene.labels.values.shape == scene.cube.shape[:2]


def test_a_stalled_server_gives_way_to_the_mirror(server, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        stalled = f"http://127.0.0.1:{silent.getsockname()[1]}/"
        urls = {name: (stalled, mirror) for name, (_, mirror) in datasets._URLS.items()}
        monkeypatch.setattr(datasets, "_URLS", urls)
        monkeypatch.setattr(datasets, "_TIMEOUT_SECONDS", 0.5)
        monkeypatch.setattr("pooch.downloaders.DEFAULT_TIMEOUT", -1, raising=False)  # not relied on
        assert_array_equal(datasets.pavia_university(download=True).cube.data, CUBE)
