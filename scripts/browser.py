"""Starts Chromium for the tests and the scripts."""

import shutil

# Without these, Chromium contacts its maker's servers.
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


def find_chromium() -> str | None:
    return shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")


def launch_chromium(playwright):
    return playwright.chromium.launch(executable_path=find_chromium(), args=FLAGS)
