from contextlib import ExitStack, closing

import pytest

from rtclean.sources import inlet
from rtclean.sources.feed import Feed, SourceSettings


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def open_feed(stack, monkeypatch):
    """Returns (feed, info), and closes the feed after the test."""
    monkeypatch.setattr(inlet, "SEARCHES_S", (0.1, 0.2))  # loopback answers at once

    def open_feed(source, **settings):
        feed = stack.enter_context(closing(Feed(source, SourceSettings(**{"wait": 60, **settings}))))
        return feed, feed.open()

    return open_feed
