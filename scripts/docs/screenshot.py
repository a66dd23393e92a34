"""Regenerates the manual's pictures of pages. Needs playwright and Chromium.

python -m scripts.docs.screenshot dashboard [--seconds 40]    docs/dashboard.png, from the demo
python -m scripts.docs.screenshot experiment                  docs/experiment.png and experiment-report.png
python -m scripts.docs.screenshot evaluation FILE             docs/evaluation.png, from that recording
"""

import argparse
import io
import re
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from scripts.browser import launch_chromium

DOCS = Path(__file__).parents[2] / "docs"


@contextmanager
def running(*words):
    """The process, and the address of its dashboard."""
    command = [sys.executable, "-m", "rtclean", *map(str, words)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        try:
            yield (
                process,
                next(found[0] for line in process.stdout if (found := re.search(r"http://\S+/", line))),
            )
        finally:
            process.terminate()
            process.communicate()


def save(name, *shots):
    """Side by side, in few colours."""
    images = [Image.open(io.BytesIO(shot)) for shot in shots]
    whole = Image.new("RGB", (sum(image.width + 8 for image in images) - 8, images[0].height), "white")
    for place, image in enumerate(images):
        whole.paste(image, (place * (image.width + 8), 0))
    whole.quantize(128, Image.Quantize.FASTOCTREE).save(DOCS / name, optimize=True)
    print(f"Wrote {name} ({(DOCS / name).stat().st_size // 1000} kB).")


def top_of(page, report, last):
    page.set_viewport_size({"width": 1160, "height": 760})
    page.goto(report.as_uri())
    box = page.locator(last).bounding_box()
    clip = {"x": 0, "y": 0, "width": 1160, "height": box["y"] + box["height"] + 10}
    return page.screenshot(full_page=True, clip=clip)


def dashboard(page, folder, arguments):
    with running("demo") as (_, url):
        page.wait_for_timeout(1000 * arguments.seconds)
        page.goto(url)
        page.wait_for_selector("#traces canvas")
        page.wait_for_timeout(2000)
        save("dashboard.png", page.screenshot())


def experiment(page, folder, arguments):
    page.set_viewport_size({"width": 720, "height": 450})
    with running("experiment", "ssvep", "sim", "-o", folder, "--trials", 4) as (process, url):
        page.goto(f"{url}experiment")
        page.wait_for_selector("#start:enabled")
        start = page.screenshot()
        page.click("#start")
        page.wait_for_selector(".cued")
        save("experiment.png", start, page.screenshot())
        process.stdout.read()
    save("experiment-report.png", top_of(page, folder / "report.html", "section >> nth=1"))


def evaluation(page, folder, arguments):
    report = folder / "report.html"
    subprocess.run([sys.executable, "-m", "rtclean", "evaluate", arguments.file, "-o", report], check=True)
    save("evaluation.png", top_of(page, report, "figure >> nth=2"))


def main():
    pictures = {draw.__name__: draw for draw in (dashboard, experiment, evaluation)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("picture", choices=pictures)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--seconds", type=float, default=40, help="how long the demo runs first")
    arguments = parser.parse_args()
    with sync_playwright() as playwright, tempfile.TemporaryDirectory() as folder:
        browser = launch_chromium(playwright)
        page = browser.new_page(viewport={"width": 1280, "height": 760})
        page.on("pageerror", print)
        page.set_default_timeout(120_000)
        pictures[arguments.picture](page, Path(folder), arguments)


if __name__ == "__main__":
    main()
