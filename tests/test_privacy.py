"""Card numbers are their owner's alone, and so is a cluster."""

import os

import distributed
import pytest

from distpc.config import Cluster
from distpc.runtime.connect import connect
from distpc.runtime.folder import RunFolder
from tests.helpers import estimate


def is_private(path):
    return path.stat().st_mode & 0o077 == 0


def test_files_about_cards_and_the_working_folder_are_closed_to_others(town, tmp_path, monkeypatch):
    publish, working = RunFolder.publish, []

    def publishing(*arguments):
        working.append(is_private(tmp_path / ".distpc-work"))
        publish(*arguments)

    monkeypatch.setattr(RunFolder, "publish", publishing)
    mask = os.umask(0o022)
    try:
        estimate(town, "estimation.starts=3", "outputs.trip_posteriors=true", out=tmp_path)
    finally:
        os.umask(mask)
    about_cards = {f"{name}.parquet" for name in ("passengers", "trips", "class_evidence")}
    assert working == [True]
    assert {path.name for path in tmp_path.iterdir() if is_private(path)} == about_cards
    assert all(is_private(part) for name in about_cards for part in (tmp_path / name).iterdir())


def test_a_versioned_bucket_keeps_no_working_file(s3, town):
    s3.mkdir("versioned")
    s3.make_bucket_versioned("versioned")
    estimate(town, "model={classes: 1, panel: null}", out="s3://versioned/run")
    kept = [v["Key"] for v in s3.call_s3("list_object_versions", Bucket="versioned")["Versions"]]
    assert "run/results.json" in kept
    assert not [name for name in kept if ".distpc-work" in name]


def test_a_local_cluster_takes_no_client_without_its_certificate():
    with connect(Cluster(workers=1)) as workers:
        (address,) = workers.map(lambda _: distributed.get_worker().scheduler.address, [0])
        attempts = {
            "tcp": distributed.Security(),
            "tls": distributed.Security.temporary(),
        }
        for protocol, keys in attempts.items():
            with pytest.raises(OSError, match=r"reset|closed|imed out|TLS"):
                distributed.Client(protocol + address[3:], security=keys, timeout=1)
