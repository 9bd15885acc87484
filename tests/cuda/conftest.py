import pytest

from qtorch._kernels import trust


@pytest.fixture
def trusted(gpu, monkeypatch):
    """As ``gpu``, but kernels run with no trial and no fallback, so that their faults show."""
    monkeypatch.setattr(trust, "admits", lambda *_: True)

    def unguarded(error):
        raise error

    monkeypatch.setattr(trust, "_last_line", unguarded)
    return gpu
