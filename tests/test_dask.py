"""The job on real worker processes."""

import os
import subprocess
import sys
import time
import uuid

import dask.dataframe as dd
import pandas as pd
import pytest
import yaml

import distpc
from distpc.config import Cluster
from distpc.read.config_file import load_config
from distpc.runtime.connect import connect
from tests.helpers import process, until
from tests.test_cases import assert_city_optimum


def test_city_is_the_same_on_any_workers_shards_and_row_order(cases, city, expected, tmp_path):
    trips = pd.read_csv(cases / "city/trips.csv", dtype=str).sample(frac=1, random_state=1)
    trips.to_csv(tmp_path / "shuffled.csv", index=False)
    layouts = [
        ["cluster.workers=1"],
        ["cluster.workers=2", "cluster.shards=5", f"data.trips={tmp_path / 'shuffled.csv'}"],
    ]
    one, two = (
        distpc.run(load_config(city, ["estimation.starts=4", *layout])) for layout in layouts
    )
    assert_city_optimum(one, expected)
    assert two.log_likelihood == pytest.approx(one.log_likelihood, abs=1e-6)
    pd.testing.assert_frame_equal(two.estimates, one.estimates, rtol=1e-6, atol=1e-9)


@pytest.mark.long
def test_dataframes_and_a_users_own_client(town, town_run):
    from distributed import Client

    config = yaml.safe_load(town.read_text()) | {"estimation": {"starts": 3}}
    config["data"] = {
        n: pd.read_csv(town.parent / f, dtype={"card": str}) for n, f in config["data"].items()
    }
    config["data"]["trips"] = dd.from_pandas(config["data"]["trips"], npartitions=3)
    with Client(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as client:
        results = distpc.run(config, client=client)
        assert client.submit(abs, -1).result() == 1
    pd.testing.assert_frame_equal(results.estimates, town_run.estimates, rtol=1e-5, atol=1e-8)


def test_each_worker_loads_a_shared_value_once(tmp_path):
    def load():
        (tmp_path / uuid.uuid4().hex).touch()
        return os.getpid()

    with connect(Cluster(workers=2)) as workers:
        value = workers.on_each(load)
        until(lambda: len(workers.addresses()) == 2)
        held = workers.partition(range(2)).persist()
        for _ in range(3):
            found = held.by_worker(lambda _, loaded_by: (loaded_by, os.getpid()), value)
            assert len({here for _, here in found}) == 2
            assert all(loaded_by == here for loaded_by, here in found)
            time.sleep(1.1)  # Dask would drop spare copies every two seconds
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.long
def test_a_script_needs_no_main_guard(town, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import distpc, yaml\n"
        f"config = yaml.safe_load(open({str(town)!r}))\n"
        "config['model'] = {'shared': ['in_vehicle']}\n"
        "print(distpc.run(config).converged)\n"
    )
    result = subprocess.run(
        [sys.executable, script], cwd=town.parent, capture_output=True, text=True
    )
    assert (result.stdout, result.stderr) == ("True\n", "")


@pytest.mark.long
def test_a_replaced_worker_does_not_run_the_script_again(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, time\n"
        "from distpc.runtime.connect import connect\n"
        "from distpc.config import Cluster\n"
        "print('started', flush=True)\n"
        "with connect(Cluster(workers=1, timeout=60)) as workers:\n"
        "    first = workers.gather([workers.submit(os.getpid)])[0]\n"
        "    os.kill(first, 9)\n"
        "    time.sleep(1)\n"
        "    print(workers.gather([workers.submit(os.getpid)])[0] != first)\n"
    )
    result = subprocess.run(
        [sys.executable, tmp_path / "script.py"], capture_output=True, text=True
    )
    assert result.stdout == "started\nTrue\n"


def test_a_bad_value_found_by_a_worker_gives_no_traceback(town, tmp_path):
    (tmp_path / "t.csv").write_text("card,origin,destination,tap_in,tap_out\n4711,a,b,soon,8:00\n")
    result = process(
        "run", town, "--out", tmp_path / "out", "--set", f"data.trips={tmp_path}/t.csv"
    )
    assert result.returncode == 2
    assert "t.csv, line 2, column tap_in: 'soon'" in result.stderr
    assert "Traceback" not in result.stderr
    assert "4711" not in result.stderr.replace(str(tmp_path), "")
