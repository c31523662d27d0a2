"""Builds a C folder's WebAssembly, and chooses photos on its page in headless Chromium."""

import functools
import shutil
import subprocess
import sys
import tempfile
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import matplotlib.cbook
import pytest
import sklearn.datasets
from PIL import Image
from playwright.sync_api import expect, sync_playwright

from lightning_prom.runtime import Model
from zoo.cli import export

NAME = "prom-mobilenetv2-1.5"
PHOTOS = [
    matplotlib.cbook.get_sample_data("grace_hopper.jpg", asfileobj=False),
    *sklearn.datasets.load_sample_images().filenames,
]


def check_page(page, folder):
    Image.open(PHOTOS[0]).resize((3000, 3500)).save(large := folder / "large.png")
    for photo in [*PHOTOS, large]:
        page.set_input_files("input", photo)
        expect(page.locator("li")).to_have_count(5, timeout=30_000)
        label, share = page.locator("li").first.inner_text().rsplit(": ", 1)
        print(Path(photo).name, label, share, page.get_by_role("status").inner_text())
        assert (label, pytest.approx(float(share), abs=0.05)) == Model(NAME).predict(photo)[0]
    page.set_input_files("input", folder / "README.txt")
    expect(page.get_by_role("status")).to_contain_text("Cannot classify README.txt")


def check(folder):
    export.run([NAME, str(folder), "--format", "c", "--name", "photos"])
    compiler = f"WASM_CC={sys.executable} -m ziglang cc -target wasm32-freestanding"
    flags = "CFLAGS=-O3 -Wall -Wextra -Werror"
    subprocess.run(["make", "-s", "-C", folder, "wasm", compiler, flags], check=True)
    handler = functools.partial(SimpleHTTPRequestHandler, directory=folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server, sync_playwright() as playwright:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(f"http://127.0.0.1:{server.server_port}")
        check_page(page, folder)
        server.shutdown()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        check(Path(name, "c"))
