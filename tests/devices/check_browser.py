"""Builds a C folder's WebAssembly, and chooses photos on its page in headless Chromium."""

import base64
import functools
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import matplotlib.cbook
import numpy as np
import pillow_heif
import pytest
import sklearn.datasets
from PIL import Image, PngImagePlugin
from playwright.sync_api import expect, sync_playwright

from lightning_prom.runtime import Model
from lightning_prom.runtime.images import read_image
from tests.pictures import display_p3, exif_of, grey_profile, write_deep_colour
from zoo.cli import export

NAME, OTHER = "prom-mobilenetv2-1.5", "prom-mobilenetv2-0.75"
PHOTOS = [
    matplotlib.cbook.get_sample_data("grace_hopper.jpg", asfileobj=False),
    *sklearn.datasets.load_sample_images().filenames,
]
FLOWER = Image.open(PHOTOS[-1])

# Holds back the first photo until release() is called, as if it were slow to decode.
HOLD_FIRST_PHOTO = """() => {
  const decode = createImageBitmap, held = new Promise(resolve => window.release = resolve);
  window.createImageBitmap = (...args) => {
    window.createImageBitmap = decode;
    return window.first = held.then(() => decode(...args));
  };
}"""


class Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


def build():
    compiler = f"WASM_CC={sys.executable} -m ziglang cc -target wasm32-freestanding"
    flags = "CFLAGS=-O3 -Wall -Wextra -Werror"
    subprocess.run(["make", "-s", "-C", "c", "wasm", compiler, flags], check=True)
    for name in ("index.html", "model.wasm", "fast.wasm"):
        os.utime(Path("c", name), (1e9, 1e9))  # a browser keeps an old file without asking again


def expect_status(page, text):
    expect(page.get_by_role("status")).to_contain_text(text, timeout=60_000)


def choose(page, path):
    page.set_input_files("input", [])
    expect_status(page, "Ready")
    page.set_input_files("input", path)


def assert_shows(page, path, model):
    """The runtime's pixels and its likeliest class. In a made-up photo, rounding may tip a tie."""
    expect_status(page, "That took")
    expect(page.locator("li")).to_have_count(5)
    address = page.evaluate("document.querySelector('canvas').toDataURL()")
    shown = Image.open(io.BytesIO(base64.b64decode(address.split(",")[1]))).convert("RGB")
    wanted = read_image(path)
    assert shown.size == wanted.size, path
    difference = np.abs(np.asarray(shown, np.int16) - wanted).mean()
    label, share = page.locator("li").first.inner_text().rsplit(": ", 1)
    print(f"{Path(path).name}: {label} {share}, and pixels differ by {difference:.2f}")
    assert difference < 1, path
    shares = dict(model.predict(path))
    assert shares[label] >= max(shares.values()) - (0 if path in PHOTOS else 0.02), path
    assert shares[label] == pytest.approx(float(share), abs=0.05), path


def assert_refuses(page, path, advice):
    choose(page, path)
    expect_status(page, re.compile(f"Cannot classify {path}.*{advice}"))
    expect(page.locator("li, canvas")).to_have_count(0)


def saved(name, picture=FLOWER, **options):
    picture.save(name, **options)
    return name


def turned(orientation, kind=3):
    return exif_of((0x0112, kind, 1, bytes([orientation])))


def png_with(kind, *content, **options):
    info = PngImagePlugin.PngInfo()
    getattr(info, kind)(*content, **options)
    return info


def photos_as_people_have_them():
    yield from PHOTOS
    yield saved("large.png", Image.open(PHOTOS[0]).resize((3000, 3500)), compress_level=1)
    for suffix in ("jpg", "png", "webp", "avif"):
        yield saved(f"display-p3.{suffix}", icc_profile=display_p3())
        yield saved(f"turned.{suffix}", exif=turned(6))
    for orientation in (2, 3, 4, 5, 7, 8):
        yield saved(f"orientation-{orientation}.jpg", exif=turned(orientation))
    yield saved("mistyped-orientation.jpg", exif=turned(6, kind=4))
    yield saved("broken-exif.png", exif=b"Exif\0\0broken")
    yield saved("xmp.webp", xmp=b'<x tiff:Orientation="8"/>')
    raw = f"\nexif\n{len(turned(6))}\n{turned(6).hex()}\n"
    yield saved("magick.png", pnginfo=png_with("add_text", "Raw profile type exif", raw, zip=True))
    yield saved("gamma.png", pnginfo=png_with("add", b"gAMA", (100_000).to_bytes(4, "big")))
    yield saved("broken-profile.jpg", icc_profile=b"broken")
    for suffix in ("jpg", "png"):
        yield saved(f"grey.{suffix}", FLOWER.convert("L"), icc_profile=grey_profile())
        yield saved(f"grey-with-p3.{suffix}", FLOWER.convert("L"), icc_profile=display_p3())
    yield saved("palette-p3.png", FLOWER.quantize(), icc_profile=display_p3())
    yield saved("cmyk.jpg", FLOWER.convert("CMYK"))
    clear = FLOWER.copy()
    clear.putalpha(Image.linear_gradient("L").resize(FLOWER.size).point(lambda a: 255 - a // 3))
    yield saved("clear.png", clear)
    yield saved("moving.gif", save_all=True, append_images=[FLOWER.rotate(90)])
    yield saved("plain.bmp")
    yield saved("strip.png", FLOWER.resize((8001, 300)))
    write_deep_colour("deep.png", np.asarray(FLOWER, np.uint16) * 257)
    yield "deep.png"


def check_photos(page):
    model = Model(NAME)
    for path in photos_as_people_have_them():
        choose(page, path)
        assert_shows(page, path, model)


def check_files_that_cannot_be_classified(page):
    Path("notes.jpg").write_text("No picture")
    assert_refuses(page, "notes.jpg", "Save it as a JPEG or PNG")
    pillow_heif.from_pillow(FLOWER.resize((64, 64))).save("phone.heic")
    assert_refuses(page, "phone.heic", "HEIC photo. Save it as a JPEG")
    for suffix in ("jpg", "png", "webp"):
        whole = Path(saved(f"cut.{suffix}")).read_bytes()
        Path(f"cut.{suffix}").write_bytes(whole[: len(whole) // 2])
        assert_refuses(page, f"cut.{suffix}", "damaged")
    write_deep_colour("12-bits.png", np.asarray(FLOWER, np.uint16) * 16)
    assert_refuses(page, "12-bits.png", "Scale it to the full range")


def check_two_quick_choices(page):
    page.evaluate(HOLD_FIRST_PHOTO)
    choose(page, PHOTOS[0])
    expect_status(page, f"Classifying {Path(PHOTOS[0]).name}")
    page.wait_for_function("'first' in window")
    page.set_input_files("input", PHOTOS[1])
    expect_status(page, "That took")
    page.evaluate("release(), first.then(() => new Promise(resolve => setTimeout(resolve)))")
    assert_shows(page, PHOTOS[1], Model(NAME))


def check_missing_network(page):
    expect_status(page, "Run make wasm")
    page.set_input_files("input", PHOTOS[0])
    expect_status(page, "Run make wasm")


def check_older_browser(page):
    """It cannot compile fast.wasm."""
    page.route("**/fast.wasm", lambda route: route.fulfill(body="Unknown instructions"))
    page.reload()
    choose(page, PHOTOS[0])
    assert_shows(page, PHOTOS[0], Model(NAME))
    page.unroute("**/fast.wasm")


def check_another_network(page):
    """It has labels without a space, and a range for deep pictures."""
    Path("labels.txt").write_text("\n".join(f"{'W' * 80}{n}" for n in range(1000)))
    options = "--labels-file", "labels.txt", "--value-range", "0", "4095"
    export.run([OTHER, "other.safetensors", *options])
    export.run(["other.safetensors", "c", "--format", "c", "--force"])
    page.goto(page.url)
    expect_status(page, "earlier network. Run make wasm")
    build()
    page.reload()
    expect(page.locator("h1")).to_contain_text("0.75")
    choose(page, PHOTOS[0])
    assert_shows(page, PHOTOS[0], Model("other.safetensors"))
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    scan = Image.fromarray(np.asarray(FLOWER.convert("L"), np.uint16) * 257)
    assert_refuses(page, saved("scan.png", scan), "Use prom predict")


def check():
    export.run([NAME, "c", "--format", "c", "--name", "photos"])
    handler = functools.partial(Quiet, directory="c")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server, sync_playwright() as playwright:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 320, "height": 640})
        page.goto(f"http://127.0.0.1:{server.server_port}/")
        check_missing_network(page)
        build()
        page.reload()
        check_photos(page)
        check_files_that_cannot_be_classified(page)
        check_two_quick_choices(page)
        check_older_browser(page)
        check_another_network(page)
        server.shutdown()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        check()
