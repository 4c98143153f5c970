import pytest

from torchgne._cli.report import page


@pytest.fixture
def no_figures(monkeypatch):
    """Reports without their figures, which take most of a small command's time."""
    monkeypatch.setattr(page, "_picture", lambda draw: {"source": "", "title": "", "words": ""})
