"""A pytest plugin that prints each failure at once, so that a cut keeps it, and adds --shard."""

import pytest


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--shard", default="0/1", metavar="I/N", help="every Nth test, from the Ith")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    index, count = map(int, config.getoption("shard").split("/"))
    items[:] = items[index::count]


def pytest_runtest_logreport(report: pytest.TestReport | pytest.CollectReport) -> None:
    if report.failed:
        text = report.longreprtext
        cause = next((line[1:].strip() for line in text.splitlines() if line.startswith("E ")), "")
        print(f"\nFAILED {report.nodeid}: {cause}\n{text[-4000:]}", flush=True)


def pytest_collectreport(report: pytest.CollectReport) -> None:
    pytest_runtest_logreport(report)
