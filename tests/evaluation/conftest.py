import pytest

from tests.evaluation.layout import skip_drawing


@pytest.fixture
def no_drawing(monkeypatch):
    skip_drawing(monkeypatch)
