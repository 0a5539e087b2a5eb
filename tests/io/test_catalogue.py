"""Sets by name. Downloads are of a made-up set, from a server that the tests start."""

import hashlib
import os
import socket
import stat
import subprocess
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pooch
import pytest
from sklearn.datasets import load_breast_cancer, load_svmlight_file

from torch_slide.data import DATASETS, load_dataset
from torch_slide.io.catalogue import PublishedSet

FILES = {"toy": b"+1 1:2 3:4\n-1 2:5\n-1 1:1\n", "toy.t": b"-1 1:7\n+1 2:8\n"}


def toy(port, **fields):
    return PublishedSet(3, {"toy": (2, 1), "toy.t": (1, 1)}, f"http://127.0.0.1:{port}/", **fields)


@pytest.fixture
def site(tmp_path, monkeypatch):
    site = SimpleNamespace(folder=tmp_path / "site", requests=[])
    site.faults = []  # what goes wrong with each of the next requests
    site.folder.mkdir()
    for name, content in FILES.items():
        (site.folder / name).write_bytes(content)

    class Handler(SimpleHTTPRequestHandler):
        def do_GET(self):
            site.requests.append(self.path)
            fault, content = site.faults.pop(0) if site.faults else None, FILES[self.path[1:]]
            if fault is None:
                super().do_GET()
            elif isinstance(fault, int):
                self.send_error(fault)
            elif fault == "silent":
                self.rfile.read()  # until the client hangs up
            elif fault != "no reply":
                self.send_response(200)
                if fault in ("cut short", "stalled"):
                    self.send_header("Content-Length", len(content))
                self.end_headers()
                self.wfile.write(content[:11])
                if fault == "stalled":
                    self.rfile.read()

        def log_message(self, *args):
            pass

    monkeypatch.delenv("TORCH_SLIDE_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    for variable in "HOME", "XDG_CACHE_HOME":
        monkeypatch.setenv(variable, str(tmp_path))
    if tmp_path not in (cache := pooch.os_cache("torch-slide")).parents:
        pytest.skip("cannot move the user's cache")
    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=site.folder)) as server:
        site.cache, site.port, site.toy = cache, server.server_port, toy(server.server_port)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield site
        server.shutdown()


def test_a_set_is_downloaded_once_with_a_progress_bar(site, capsys):
    data = site.toy.load("toy")
    assert data.X_train.tolist() == [[2, 0, 4], [0, 5, 0], [1, 0, 0]]
    assert data.X_test.tolist() == [[7, 0, 0], [0, 8, 0]]
    assert (data.y_train.tolist(), data.y_test.tolist()) == ([1, -1, -1], [-1, 1])
    out, err = capsys.readouterr()
    assert out == ""
    assert "100%" in err
    data.X_train[:] = 0
    assert site.toy.load("toy").X_train[0, 0] == 2
    assert site.requests == ["/toy", "/toy.t"]


def test_the_named_folder_is_read_and_never_written(site, tmp_path, monkeypatch):
    own = tmp_path / "own"
    own.mkdir()
    (own / "toy").write_bytes(FILES["toy"])
    monkeypatch.setenv("TORCH_SLIDE_DATA", str(own))
    site.toy.load("toy")
    assert site.requests == ["/toy.t"]
    assert [path.name for path in own.iterdir()] == ["toy"]


@pytest.mark.parametrize("content", [b"<html>Please log in</html>", FILES["toy"][:-7]])
def test_a_wrong_download_is_not_cached(site, content):
    (site.folder / "toy").write_bytes(content)
    with pytest.raises(OSError, match="not the published file"):
        site.toy.load("toy")
    assert list(site.cache.iterdir()) == []


def test_a_pinned_checksum_catches_one_changed_value(site):
    site.toy = toy(site.port, checksums={"toy": hashlib.sha256(FILES["toy"]).hexdigest()})
    site.toy.load("toy")
    (site.cache / "toy").write_bytes(FILES["toy"].replace(b":5", b":5.5"))
    with pytest.raises(ValueError, match=f"checksum. Replace it with {site.toy.address}toy"):
        site.toy.load("toy")


@pytest.mark.parametrize("fault", ["no reply", "cut short", "cut short of no size", 404, 503])
def test_a_failed_download_leaves_nothing_and_can_be_tried_again(site, fault):
    site.faults.append(fault)
    status = fault if isinstance(fault, int) else ""
    with pytest.raises(OSError, match=f"could not download toy .*{status}"):
        site.toy.load("toy")
    assert list(site.cache.iterdir()) == []
    site.toy.load("toy")
    assert {path.name: path.read_bytes() for path in site.cache.iterdir()} == FILES


@pytest.mark.parametrize("fault", ["silent", "stalled"])
def test_a_server_that_falls_silent_is_given_up_on(site, fault):
    site.toy = toy(site.port, timeout=0.05)
    site.faults.append(fault)
    with pytest.raises(OSError, match="timed out"):
        site.toy.load("toy")
    assert list(site.cache.iterdir()) == []


def test_a_cache_that_cannot_be_made_is_named(site):
    site.cache.write_text("a file in the folder's place")
    with pytest.raises(OSError, match=r"could not download toy .*File exists"):
        site.toy.load("toy")


@pytest.mark.slow
def test_a_set_in_the_named_folder_needs_no_downloader(data_dir):
    code = (
        "import sys, torch_slide.data as d; d.load_dataset('vote'); print('pooch' in sys.modules)"
    )
    environment = os.environ | {"TORCH_SLIDE_DATA": str(data_dir)}
    assert (
        subprocess.check_output([sys.executable, "-c", code], env=environment).strip() == b"False"
    )


@pytest.mark.skipif(os.name != "posix", reason="needs a umask")
@pytest.mark.parametrize(("umask", "mode"), [(0o022, 0o644), (0o002, 0o664), (0o077, 0o600)])
def test_a_cached_file_has_the_usual_permissions(site, umask, mode):
    before = os.umask(umask)
    try:
        site.toy.load("toy")
    finally:
        os.umask(before)
    assert stat.S_IMODE((site.cache / "toy").stat().st_mode) == mode


def test_offline_the_error_says_which_files_to_put_where(site):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        site.toy = toy(silent.getsockname()[1])
        with pytest.raises(OSError, match="TORCH_SLIDE_DATA") as caught:
            site.toy.load("toy")
    address = site.toy.address
    assert f"save {address}toy and {address}toy.t in {site.cache}" in str(caught.value)


def test_an_unknown_name_lists_the_known():
    with pytest.raises(ValueError, match=", ".join(DATASETS)):
        load_dataset("a9a")


def test_the_default_is_the_embedded_set():
    data, (X, y) = load_dataset(), load_breast_cancer(return_X_y=True)
    np.testing.assert_array_equal(data.X_train, X)
    np.testing.assert_array_equal(data.y_train, np.where(y, 1, -1))
    assert data.X_test is None


@pytest.mark.parametrize(
    ("name", "features", "train", "test"),
    [
        pytest.param("leukemia", 7129, 38, 34, marks=pytest.mark.slow),
        ("vote", 16, 435, None),
        ("splice", 60, 1000, 2175),
        ("phishing", 68, 11055, None),
        ("adult", 123, 32561, 16281),
        pytest.param("ijcnn1", 22, 49990, 91701, marks=pytest.mark.slow),
        pytest.param("cod-rna", 8, 59535, 271617, marks=pytest.mark.slow),
    ],
)
@pytest.mark.usefixtures("data_dir")
def test_the_seven_sets_have_their_published_shapes(name, features, train, test):
    data = load_dataset(name)
    assert data.X_train.shape == (train, features)
    assert set(data.y_train) == {-1, 1}
    assert data.X_test is None if test is None else data.X_test.shape == (test, features)


def test_values_agree_with_other_readers(data_dir):
    X, y = load_svmlight_file(str(data_dir / "splice.t"))
    np.testing.assert_array_equal(load_dataset("splice").X_test, X.toarray())
    np.testing.assert_array_equal(load_dataset("splice").y_test, y)
    table, vote = pd.read_csv(data_dir / "house-votes-84.data", header=None), load_dataset("vote")
    np.testing.assert_array_equal(
        vote.X_train, table.iloc[:, 1:].map({"y": 1, "n": -1, "?": 0}.get)
    )
    np.testing.assert_array_equal(vote.y_train > 0, table[0] == "democrat")
