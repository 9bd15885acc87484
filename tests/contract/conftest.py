import pytest

from tests.processors import choose_as


@pytest.fixture(autouse=True)
def _as_the_cases_processor(request, monkeypatch):
    case = getattr(request.node, "callspec", None) and request.node.callspec.params.get("case")
    if getattr(case, "processor", None):
        choose_as(case.processor, monkeypatch)
