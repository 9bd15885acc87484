import pytest

from tests.processors import choose_as


@pytest.fixture(autouse=True)
def _as_the_cases_processor(request):
    case = getattr(request.node, "callspec", None) and request.node.callspec.params.get("case")
    if getattr(case, "takes", None):
        choose_as(case.processor, request.getfixturevalue("monkeypatch"))
