"""Starts a browser for the tests and the scripts."""

import shutil

# Without these, Chromium contacts its maker's servers.
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]

FIREFOX_PREFS = {
    "network.dns.disabled": True,  # the pages are at 127.0.0.1
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "network.trr.mode": 5,  # no DNS over HTTPS
    "app.update.disabledForTesting": True,
    "app.normandy.enabled": False,
    "extensions.update.enabled": False,
    "media.gmp-manager.updateEnabled": False,
    "browser.safebrowsing.update.enabled": False,
    "datareporting.healthreport.uploadEnabled": False,
    "datareporting.policy.dataSubmissionEnabled": False,
    "dom.push.connection.enabled": False,
}


def find_chromium() -> str | None:
    return shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")


def launch_chromium(playwright):
    return playwright.chromium.launch(executable_path=find_chromium(), args=FLAGS)


def find_firefox() -> str | None:
    return shutil.which("firefox-esr") or shutil.which("firefox")


def launch_firefox(playwright):
    """With a fresh profile. This channel drives an ordinary Firefox, by WebDriver BiDi."""
    return playwright.firefox.launch(
        channel="moz-firefox", executable_path=find_firefox(), firefox_user_prefs=FIREFOX_PREFS
    )
