"""Checks in a real browser that a report can be read whole, on a phone and on paper."""

from base64 import b64decode
from xml.etree import ElementTree

PHONE_PX = 390
A4_PX = 703  # between the margins of page.css
MIN_TEXT_PX = 9  # which is about 7 pt on paper

CUT_OFF = """() => [...document.querySelectorAll('html, .wide, th, td')]
    .filter(e => e.scrollWidth > e.clientWidth + 1 && !e.matches('.track'))
    .map(e => e.tagName + ' ' + e.innerText.slice(0, 80))"""

# For each panel at the width that the page gives it: its texts, their size in px, and whether they fit.
TEXTS = """panels => panels.flatMap(([source, width]) => {
    document.body.innerHTML = source;
    const svg = document.querySelector('svg'), frame = svg.getBoundingClientRect();
    return [...svg.querySelectorAll('text')].map(text => {
        const box = text.getBoundingClientRect();
        const size = parseFloat(getComputedStyle(text).fontSize) * width / svg.viewBox.baseVal.width;
        const beside = Math.max(frame.left - box.left, box.right - frame.right);
        const beyond = Math.max(frame.top - box.top, box.bottom - frame.bottom);
        return [text.textContent, size, Math.max(beside, beyond) < 2];
    });
})"""


def skip_drawing(monkeypatch):
    """Leaves a page's figures out, since drawing them takes most of a short evaluation's time."""
    monkeypatch.setattr("rtclean.evaluation.drawing.panels_of", lambda draw, *arguments: [])


def svg_of(url):
    """Fails unless the image is well-formed XML."""
    source = b64decode(url.partition(",")[2]).decode()
    ElementTree.fromstring(source)
    return source[source.index("<svg") :]


def assert_nothing_is_lost(browser, path):
    """No table is cut off, and the text in figures is whole and large enough. Returns that text."""
    with browser.new_context() as context:
        page = context.new_page()
        page.goto(path.as_uri(), timeout=120_000)
        narrowest = {}
        for media, width in (("screen", PHONE_PX), ("print", A4_PX)):
            page.set_viewport_size({"width": width, "height": 800})
            page.emulate_media(media=media)
            cut_off = page.evaluate(CUT_OFF)
            assert not cut_off, (media, cut_off)
            for url, shown in page.evaluate("[...document.images].map(image => [image.src, image.width])"):
                narrowest[url] = min(shown, narrowest.get(url, shown))
        texts = page.evaluate(TEXTS, [[svg_of(url), shown] for url, shown in narrowest.items()])
    unreadable = [(text, size) for text, size, fits in texts if size < MIN_TEXT_PX or not fits]
    assert not unreadable, unreadable
    return [text for text, _, _ in texts]
