import functools
import hashlib
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from PIL import Image
from skimage import data
from torch.utils.data import DataLoader
from torchvision.transforms import v2

from tests.support.data import outside_file
from tvrecon import InputError
from tvrecon.datasets import NoisyImages, download, load_image
from tvrecon.datasets.images import BUNDLED, image_path


def test_every_named_picture_ships_with_scikit_image():
    assert [name for name in BUNDLED if not image_path(name).is_file()] == []


def test_colour_becomes_the_luma_that_pillow_computes():
    luma = np.asarray(Image.fromarray(data.astronaut()).convert("L"))
    assert_allclose(load_image("astronaut") * 255, luma, atol=0.51)
    assert_allclose(load_image("astronaut", color=True) * 255, data.astronaut())


def test_noise_depends_on_the_image_and_the_seed_alone():
    options = {"noise_std": 0.2, "transform": v2.CenterCrop(128)}
    forward = list(NoisyImages(["camera", "moon", "coins"], **options))
    loader = DataLoader(NoisyImages(["coins", "camera"], **options), None, num_workers=2)
    assert [torch.equal(a[0], b[0]) for a, b in zip(forward[::-2], loader)] == [True, True]
    first, second = (noisy - clean for noisy, clean in forward[:2])
    assert first.std() == pytest.approx(0.2, rel=0.03) and abs((first * second).mean()) < 2e-3
    assert not torch.equal(NoisyImages("camera", seed=1, **options)[0][0], forward[0][0])


def test_a_folder(tmp_path):
    Image.new("RGB", (5, 4), (255, 0, 51)).save(tmp_path / "a.png")
    (tmp_path / "notes.txt").touch()
    [(_, clean)] = NoisyImages(tmp_path, color=True)
    assert clean.shape == (3, 4, 5) and clean[:, 0, 0].tolist() == pytest.approx([1, 0, 0.2])
    with pytest.raises(InputError, match="Did you mean 'camera'"):
        NoisyImages("camra")


@pytest.mark.parametrize("name", ["boat", "peppers"])
def test_the_checksums_are_those_of_the_papers_pictures(name):
    content = outside_file(f"{name}.tiff").read_bytes()
    assert hashlib.sha256(content).hexdigest() == download.CHECKSUMS[name]


@pytest.fixture
def served(here, monkeypatch):
    """A folder on a loopback server, which stands in for the download's host."""
    folder = here / "served"
    folder.mkdir()
    handler = functools.partial(SimpleHTTPRequestHandler, directory=folder)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        monkeypatch.setattr(download, "BASE_URL", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setattr("pooch.os_cache", lambda name: here / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("TVRECON_DATA", raising=False)
        yield folder
        server.shutdown()


def test_a_download_is_checked_and_kept(served, monkeypatch):
    Image.new("L", (3, 2), 51).save(served / "boat.tiff")
    with pytest.raises(InputError, match="checksum is wrong"):
        load_image("boat")
    digest = hashlib.sha256((served / "boat.tiff").read_bytes()).hexdigest()
    monkeypatch.setitem(download.CHECKSUMS, "boat", digest)
    assert_allclose(load_image("boat"), np.full((2, 3), 0.2))
    (served / "boat.tiff").unlink()
    assert load_image("boat").shape == (2, 3)


def test_without_a_download_the_error_says_what_to_put_where(served, here):
    with pytest.raises(InputError, match=rf"peppers\.tiff.*{here / 'data'}.*TVRECON_DATA"):
        load_image("peppers")
    (here / "data").mkdir()
    Image.new("L", (3, 2)).save(here / "data" / "peppers.tiff")
    assert load_image("peppers").shape == (2, 3)


@pytest.mark.parametrize("workers", [0, 2])
def test_fresh_noise_differs_in_each_epoch_and_follows_torchs_seed(workers):
    def two_epochs():
        torch.manual_seed(0)
        pictures = NoisyImages(["coins", "coins"], 0.1, fresh_noise=True)
        loader = DataLoader(pictures, num_workers=workers, persistent_workers=workers > 0)
        return torch.stack([(noisy - clean).flatten() for _ in "ab" for noisy, clean in loader])

    noise = two_epochs()
    assert torch.equal(noise, two_epochs())
    torch.testing.assert_close(noise.cov(), 0.01 * torch.eye(4), atol=2e-4, rtol=0)
