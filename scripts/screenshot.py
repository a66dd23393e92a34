"""Regenerates docs/dashboard.png from a running demo. Needs playwright and Chromium.

python scripts/screenshot.py [-o FILE] [--seconds 40] [-- run sim:channels=64]
python scripts/screenshot.py --report report.html    # docs/evaluation.png, from a page of `rtclean evaluate`
"""

import argparse
import re
import shutil
import subprocess
import sys
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


def address_of(service):
    for line in service.stdout:
        if found := re.search(r"http://\S+/", line):
            return found[0]
    raise SystemExit("rtclean ended without serving a dashboard.")


def top_of_report(report, output):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page = browser.new_page(viewport={"width": 1160, "height": 760})
        page.goto(report.resolve().as_uri())
        last = page.locator("figure").nth(2).bounding_box()  # the traces before and after
        clip = {"x": 0, "y": 0, "width": 1160, "height": last["y"] + last["height"] + 10}
        page.screenshot(path=output, full_page=True, clip=clip)
    Image.open(output).convert("RGB").quantize(128).save(output, optimize=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("command", nargs="*", default=["demo", "--latency-budget", "100"])
    parser.add_argument("-o", "--output", type=Path, default=Path(__file__).parents[1] / "docs/dashboard.png")
    parser.add_argument("--seconds", type=float, default=40, help="how long the demo runs first")
    parser.add_argument("--dark", action="store_true")
    parser.add_argument("--report", type=Path)
    arguments = parser.parse_args()
    if arguments.report:
        return top_of_report(arguments.report, Path(__file__).parents[1] / "docs/evaluation.png")

    command = [sys.executable, "-m", "rtclean", *arguments.command, "--dashboard", "0"]
    with sync_playwright() as playwright:  # first, so that the browser's start is not in the latency shown
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        scheme = "dark" if arguments.dark else "light"
        page = browser.new_page(viewport={"width": 1280, "height": 760}, color_scheme=scheme)
        page.on("pageerror", print)
        service = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        try:
            url = address_of(service)
            page.wait_for_timeout(1000 * arguments.seconds)
            page.goto(url)
            page.wait_for_selector("#traces canvas")
            page.wait_for_timeout(2000)
            page.screenshot(path=arguments.output)
        finally:
            service.terminate()
            service.communicate()
    print(f"Wrote {arguments.output} ({arguments.output.stat().st_size // 1000} kB).")


if __name__ == "__main__":
    main()
