"""The time of a C folder in headless Chromium, beside ONNX Runtime Web's int8.

    python benchmarks/browser.py PACKED_FILE [STATIC_ONNX_FILE] [WASM_FILE ...]

Each time is the CPU time of the page's one thread, in the best of several rounds that take turns.
A C folder's includes scaling a frame of the input's size. Further .wasm files are from other C
folders of that size. Needs the packages playwright and ziglang, Chromium, and npm for ONNX Runtime.
"""

import argparse
import functools
import shutil
import subprocess
import sys
import tempfile
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from playwright.sync_api import Page, sync_playwright

from lightning_prom.export.c_folder import c_sources
from lightning_prom.files import write_folder
from lightning_prom.runtime import Model, container

ROUNDS, RUNS = 6, 8

LOAD_WASM = """async ([url, [, height, width]]) => {
  const { exports: network } = (await WebAssembly.instantiateStreaming(fetch(url))).instance;
  const bytes = 4 * height * width, start = network.room(bytes);
  new Uint8Array(network.memory.buffer, start, bytes).forEach((_, i, all) => all[i] = i * i / 999);
  return () => network.run(width, height);
}"""
LOAD_ONNX = """async ([url, shape]) => {
  const ort = await import("/node_modules/onnxruntime-web/dist/ort.wasm.min.mjs");
  ort.env.wasm.numThreads = 1;
  const session = await ort.InferenceSession.create(url);
  const length = shape.reduce((a, b) => a * b);
  const values = Float32Array.from({ length }, (_, i) => Math.sin(i));
  console.log(`ONNX Runtime Web ${ort.env.versions.web}`);
  return () => session.run({ images: new ort.Tensor(values, [1, ...shape]) });
}"""
REPEAT = "async (run, count) => { while (count--) await run(); }"


class Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *_: object) -> None:
        pass


def milliseconds(page: Page, urls: list[str], shape: tuple[int, ...]) -> list[float]:
    session = page.context.new_cdp_session(page)
    session.send("Performance.enable", {"timeDomain": "threadTicks"})

    def clock() -> float:
        metrics = session.send("Performance.getMetrics")["metrics"]
        return next(each["value"] for each in metrics if each["name"] == "ThreadTime")

    loads = [LOAD_ONNX if url.endswith(".onnx") else LOAD_WASM for url in urls]
    runs = [page.evaluate_handle(load, [url, shape]) for load, url in zip(loads, urls, strict=True)]
    best = [float("inf")] * len(runs)
    for _ in range(ROUNDS):
        for number, run in enumerate(runs):
            start = clock()
            run.evaluate(REPEAT, RUNS)
            best[number] = min(best[number], (clock() - start) * 1000 / RUNS)
    return best


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("model", type=Path)
    parser.add_argument("others", type=Path, nargs="*")
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as folder:
        write_folder(Path(folder, "c"), c_sources(container.read(options.model)))
        compiler = f"WASM_CC={sys.executable} -m ziglang cc -target wasm32-freestanding"
        subprocess.run(["make", "-s", "-C", Path(folder, "c"), "wasm", compiler], check=True)
        urls = {name: f"/c/{name}" for name in ("fast.wasm", "model.wasm")}
        for number, path in enumerate(options.others):
            urls[str(path)] = f"/{number}{path.suffix}"
            shutil.copy(path, folder + urls[str(path)])
        if any(path.suffix == ".onnx" for path in options.others):
            subprocess.run(
                ["npm", "install", "-s", "--prefix", folder, "onnxruntime-web"], check=True
            )

        handler = functools.partial(Quiet, directory=folder)
        with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server, sync_playwright() as driver:
            threading.Thread(target=server.serve_forever, daemon=True).start()
            browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
            page = browser.new_page()
            page.goto(f"http://127.0.0.1:{server.server_port}/")
            page.on("console", lambda message: message.type == "log" and print(message.text))
            print(f"Chromium {browser.version}")
            times = milliseconds(
                page, [*urls.values()], Model(options.model).preprocessing.input_size
            )
            server.shutdown()
    for name, time in zip(urls, times, strict=True):
        print(f"{time:8.2f} ms  {name}")


if __name__ == "__main__":
    main()
