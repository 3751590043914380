import gc
import json
import os
from pathlib import Path

import pytest
import s3fs
from hypothesis import HealthCheck, settings

from distpc.read.config_file import load_config
from distpc.simulation.simulation import simulate
from tests.helpers import LATE_TOWN, estimate, on_this_process, simulated
from tests.servers import s3_server
from validation.worlds import NOTHING_GIVEN

CASES = Path(__file__).resolve().parents[2] / "shared/cases"

# Every test process imports the package many times over, in workers and commands.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# No S3 client may ever find a real key, host or metadata address.
for name in [name for name in os.environ if name.startswith("AWS_")]:
    del os.environ[name]
os.environ.update(
    AWS_ACCESS_KEY_ID="dummy-key",
    AWS_SECRET_ACCESS_KEY="dummy-secret",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_ENDPOINT_URL="http://127.0.0.1:0",  # where nothing can listen, until `s3` starts moto
    AWS_EC2_METADATA_DISABLED="true",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Or each collection of garbage would walk through all the modules that the tests import."""
    gc.freeze()


def pytest_addoption(parser):
    parser.addoption("--fail-on-skip", action="store_true", help="count a skipped test as failed")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _strict((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _strict((yield), collector.config)


def _strict(report, config):
    if report.skipped and config.getoption("--fail-on-skip"):
        report.outcome, report.longrepr = "failed", f"skipped: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def cases():
    if not CASES.is_dir():
        pytest.skip("the reference cases are not beside the checkout")
    return CASES


@pytest.fixture(scope="session")
def city(cases):
    return cases / "city/config.yaml"


@pytest.fixture(scope="session")
def expected(cases):
    return json.loads((cases / "city/expected.json").read_text())


@pytest.fixture(scope="session")
def s3():
    """A client of moto's S3, to which this process and its children are pointed."""
    with s3_server():
        yield s3fs.S3FileSystem(use_listings_cache=False, skip_instance_cache=True)


@pytest.fixture(scope="session")
def town(tmp_path_factory):
    """The config of a small simulated city, with its walks and crowding given."""
    folder = tmp_path_factory.mktemp("town")
    return simulated(folder, cards=1500, trips_per_card=6, crowding="steady")


@pytest.fixture(scope="session")
def town_run(town, tmp_path_factory):
    return estimate(town, "estimation.starts=3", out=tmp_path_factory.mktemp("town-run"))


@pytest.fixture(scope="session")
def late_town(tmp_path_factory):
    """A town whose trains run late and fill up, and its run from the timetable alone."""
    folder = tmp_path_factory.mktemp("late")
    simulate(load_config(LATE_TOWN), folder / "city")
    own = [*NOTHING_GIVEN, "data.trains=timetable.parquet"]
    return folder / "city", estimate(folder / "city/config.yaml", *own, out=folder / "run")


@pytest.fixture
def no_cluster():
    with on_this_process():
        yield
