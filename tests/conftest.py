import os

import hypothesis
import pytest

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")

# A test that uses one of these is slow, and needs no mark of its own.
SLOW_FIXTURES = {
    "browser",  # Chromium
    "_zenoh",  # every test of a fleet
    # Emulated devices, which run in real time:
    *("device", "uno", "gpio", "dynamixel", "feetech", "modbus_tcp", "modbus_rtu", "lidar"),
}


@pytest.fixture(autouse=True)
def _no_settings_from_the_shell(monkeypatch):
    for name in [name for name in os.environ if name.startswith("DSSP_")]:
        monkeypatch.delenv(name)


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in items:
        if SLOW_FIXTURES.intersection(item.fixturenames):
            item.add_marker(pytest.mark.slow)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI a test that skips has failed, unless all that it lacks is the data in ../shared."""
    report = yield
    if os.environ.get("CI") and report.skipped and not hasattr(report, "wasxfail"):
        reason = report.longrepr[-1]
        if "../shared/" not in reason:
            report.outcome, report.longrepr = "failed", f"CI must run every test. {reason}"
    return report
