import json
import shutil

import pytest
import torch


@pytest.fixture(scope="session")
def browser():
    if (chromium := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("needs the program chromium on the PATH")
    api = pytest.importorskip("playwright.sync_api", reason="needs Playwright")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def context(browser):
    """A fresh, offline profile. A script error or a request beyond the page fails the test."""
    faults = []

    def watch(page):
        page.on("pageerror", faults.append)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("request", lambda r: r.resource_type == "document" or faults.append(r.url))

    with browser.new_context(offline=True, viewport={"width": 1280, "height": 800}) as context:
        context.set_default_timeout(60_000)
        context.on("page", watch)
        yield context
    assert faults == []


@pytest.fixture
def download(tmp_path):
    def download(page):
        with page.expect_download() as started:
            page.click("#download")
        started.value.save_as(path := tmp_path / started.value.suggested_filename)
        return path

    return download


@pytest.fixture
def encoder(tmp_path):
    """A tiny image model with random weights, in the folder `encoder`."""
    transformers = pytest.importorskip("transformers", reason="needs the images extra")
    torch.manual_seed(0)
    folder = tmp_path / "encoder"
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "image_size": 28}
    transformers.Dinov2Model(transformers.Dinov2Config(**sizes)).save_pretrained(folder)
    processor = {"image_processor_type": "BitImageProcessor", "size": 28, "crop_size": 28}
    (folder / "preprocessor_config.json").write_text(json.dumps(processor))
    return folder
