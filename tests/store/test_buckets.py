"""What is particular to an object store. `test_contracts.py` has what all storages do."""

import io
import json
import os
import shutil
import sys
from pathlib import Path

import pytest

import weakspot
from actors import objects
from orchestrator.store.bucket import journal as journals
from orchestrator.store.bucket.storage import BucketStorage
from orchestrator.store.ledger import storage_at
from orchestrator.store.location import location
from orchestrator.store.storage import Damaged, Unwritable
from tests.support.campaigns import BY_HAND, box, pool, rows, table
from tests.support.project import QUIET, ROOT, read_csv


def values(journal):
    return [record["value"] for record in journal.read_new()]


def filled(bucket, count):
    journal = (storage := BucketStorage(bucket.address)).journal("a.jsonl")
    for value in range(count):
        journal.append({"value": value})
    return storage, journal


class TestJournal:
    def test_a_long_one_is_read_in_few_requests(self, bucket, monkeypatch):
        monkeypatch.setattr(journals, "PACKS", (64, 8))
        storage, _ = filled(bucket, 147)
        bucket.relay.requests.clear()
        assert values(storage.journal("a.jsonl")) == [*range(147)]
        assert len(bucket.relay.requests) == 2 + 1 + 2 + 2 + 2  # listings, the first, and 64s, 8s and 1s

    def test_a_pack_that_was_never_written_costs_only_time(self, bucket, monkeypatch):
        monkeypatch.setattr(journals, "PACKS", (4,))
        storage, _ = filled(bucket, 13)
        storage.files.delete("a.jsonl.d/packs/000000000005-000000000008")
        assert values(reader := storage.journal("a.jsonl")) == [*range(13)] and reader.last()["value"] == 12

    @pytest.mark.parametrize("name", ["a.jsonl", "a.jsonl.d/records/000000000002"])
    @pytest.mark.parametrize("harm", [None, lambda b: b"", lambda b: b[:-9], lambda b: b.replace(b"v", b"w")])
    def test_damage_is_never_skipped(self, bucket, name, harm):
        files = filled(bucket, 5)[0].files
        files.write(name, io.BytesIO(harm(files.open(name).read()))) if harm else files.delete(name)
        with pytest.raises(Damaged):
            values(BucketStorage(bucket.address).journal("a.jsonl"))

    def test_its_end_may_not_vanish_while_it_is_open(self, bucket):
        storage, journal = filled(bucket, 3)
        storage.files.delete("a.jsonl.d/records/000000000002")
        with pytest.raises(Damaged):
            values(journal)

    def test_a_drivers_unsynced_records_share_an_object_and_go_before_a_synced_one(self, bucket):
        storage, other = BucketStorage(bucket.address), BucketStorage(bucket.address)
        proxy, ledger = storage.journal("p.jsonl"), storage.journal("l.jsonl")
        with storage.lease.driving():
            for value in range(200):
                with storage.lease.writing():
                    values(proxy)
                    proxy.append({"value": value}, sync=False)
            ledger.append({"value": "rests on them"})
            assert values(other.journal("p.jsonl")) == [*range(200)]
        assert len(storage.files.sizes("p.jsonl.d")) < 5

    def test_records_that_another_has_overtaken_are_never_taken_for_stored(self, bucket):
        storage = BucketStorage(bucket.address)
        mine, theirs = storage.journal("p.jsonl"), BucketStorage(bucket.address).journal("p.jsonl")
        with pytest.raises(Unwritable), storage.lease.writing():
            mine.append({"value": "mine"}, sync=False)
            theirs.append({"value": "theirs"})
        for use in (lambda: values(mine), lambda: mine.append({"value": "more"})):
            with pytest.raises(Unwritable):
                use()
        assert values(storage.journal("p.jsonl")) == ["theirs"]


def test_another_process_gets_its_turn_from_a_driver_and_the_driver_sees_what_it_wrote(bucket):
    driver, person = BucketStorage(bucket.address), BucketStorage(bucket.address)
    journals = {storage: storage.journal("a.jsonl") for storage in (driver, person)}
    with driver.lease.driving() as heartbeat:
        assert person.lease.driver()["token"] == heartbeat.token
        with pytest.raises(weakspot.InputError), person.lease.driving():
            pass
        for value, storage in enumerate([driver, person] * 2):
            with storage.lease.writing():
                assert values(journals[storage]) == [value - 1] * bool(value)
                journals[storage].append({"value": value}, sync=False)


def test_an_outage_is_never_taken_for_a_missing_file(bucket, monkeypatch):
    monkeypatch.setattr(objects, "PAUSES", (0,))
    storage = BucketStorage(bucket.address)
    bucket.cut_off()
    for use in (storage.files.open, storage.files.exists, storage.files.local, storage.files.sizes):
        with pytest.raises(objects.Unreachable):
            use("receipts/t0001.1.start")


class TestRefusals:
    @pytest.fixture(autouse=True)
    def campaign(self, project, monkeypatch):
        monkeypatch.setattr(objects, "PAUSES", (0, 0))
        pool(project)

    def test_a_store_that_ignores_conditions(self, project, bucket):
        bucket.relay.statuses = {412: 200}
        assert "conditional writes" in project.refused("run", "c.toml", "--out", bucket.address)
        assert storage_at(bucket.address).files.sizes("") == {}

    def test_a_wrong_key_a_missing_bucket_and_a_server_that_is_down(self, project, bucket, monkeypatch):
        assert "bucket does not exist" in project.cli("status", "s3://absent/c", status=1).err
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "hunter2-hunter2")
        said = project.cli("run", "c.toml", "--out", bucket.address, status=1).err
        assert "credentials" in said and "hunter2" not in said
        bucket.cut_off()
        assert "network" in project.cli("status", bucket.address, status=1).err

    @pytest.mark.parametrize(
        "address",
        ["s3://key:hunter2@bucket/c", "s3://", "s3://bucket/../c", "https://host/bucket/c", "file:///c"],
    )
    def test_what_is_no_address(self, project, bucket, address):
        assert "hunter2" not in project.refused("run", "c.toml", "--out", address)
        assert not [path for path in project.path.iterdir() if path.is_dir()]

    def test_a_missing_extra(self, project, bucket, monkeypatch):
        monkeypatch.setitem(sys.modules, "obstore", None)
        assert "pip install obstore" in project.refused("status", bucket.address)

    def test_a_slip_in_the_name(self, project, bucket):
        project.cli("run", "c.toml", "--out", bucket.address, *QUIET)
        assert f"Did you mean {bucket.address}?" in project.refused("run", bucket.address.parent)


@pytest.mark.parametrize("typed", ["s3://b/runs/c/", "S3://b//runs/c", Path("s3://b/runs/c")])
def test_an_address_may_be_typed_in_several_ways(typed):
    assert str(location(typed)) == "s3://b/runs/c"


def test_a_seed_gives_the_same_campaign_as_on_a_disk(project, bucket):
    campaigns = [table(place, search={"strategy": "fused"}) for place in ("disk", str(bucket.address))]
    for campaign in campaigns:
        campaign.run()
    for system in ("target", "proxy"):
        on_disk, in_bucket = ([(r["id"], r["x.x"], r["score"]) for r in rows(c, system)] for c in campaigns)
        assert sorted(on_disk) == sorted(in_bucket) and on_disk
    assert weakspot.open(campaigns[1].folder).status()["state"] == "finished"


def test_every_command_takes_an_address(project, bucket):
    place = bucket.address
    project.write("c.toml", box('python = "sim.py:Noted"\nruns = 12', 'python = "sim.py:height"\nruns = 40'))
    said = project.cli("run", "c.toml", "--out", place, "--set", "failure.above=0.6", without_ray=True)
    assert "MLflow is off" in said.err and f"Report: {place}/report.html" in said.out
    failure = max(project.rows(folder=place), key=lambda row: float(row["score"]))
    files = storage_at(place).files
    assert f'href="./{failure["files"]}/output.txt"' in files.local("report.html").read_text()
    assert files.open(f"{failure['files']}/output.txt").read() == b"done\n"
    assert json.load(files.open(f"receipts/{failure['id']}.1.json"))["metrics"]["score"] > 0.6
    project.cli("report", place, "-o", "here.html")
    assert f'href="{place}/{failure["files"]}/output.txt"' in Path("here.html").read_text()
    assert len(read_csv(project.cli("predict", place, "--draw", 5).out)) == 5
    project.cli("shrink", place, "--id", failure["id"], "--runs", 2, without_ray=True)
    project.cli("replay", place, "--per-mode", 1, status=1, without_ray=True)
    project.cli("amend", place, "--id", failure["id"], "--void", "--reason", "a loose cable")
    project.cli("retry", place, "--id", failure["id"])
    project.cli("run", place, *QUIET, without_ray=True)
    project.cli("stop", place)
    later = ["--set", f'search.earlier=["{place}"]', "--set", "target.runs=3", "--set", "failure.above=0.6"]
    project.cli("run", "c.toml", "--out", "next", *later, *QUIET, without_ray=True)
    project.cli("report", place, "next", "--json")

    assert not [path for path in project.path.iterdir() if path.name.startswith("s3")]
    secret = os.environ["AWS_SECRET_ACCESS_KEY"].encode()
    assert not [name for name in files.sizes("") if secret in files.open(name).read()]


def test_a_system_that_prints_the_credentials_does_not_record_them(project, bucket):
    command = 'command = ["sh", "-c", "echo $AWS_SECRET_ACCESS_KEY; echo 0.5"]\nruns = 1'
    project.cli(
        "run", project.write("c.toml", box(command)), "--out", bucket.address, *QUIET, without_ray=True
    )
    files = storage_at(bucket.address).files
    assert b"[secret]" in b"".join(files.open(f"files/{name}").read() for name in files.sizes("files"))


def test_a_manual_campaign_is_kept_there_from_its_first_sheet(project, bucket):
    project.write("c.toml", BY_HAND)
    weakspot.create("c.toml", bucket.address)
    first, second, *_ = (row["id"] for row in read_csv(project.cli("ask", bucket.address).out))
    project.cli("tell", bucket.address, "--id", first, "--score", 0.1)
    project.cli("skip", bucket.address, "--id", second)
    project.write("old.csv", "speed,cars,road,min_ttc\n10,1,dry,2.5\n")
    project.cli("import", bucket.address, "old.csv", "--system", "target")
    assert project.status(bucket.address)["target"]["done"] == 2


class TestCopy:
    @pytest.fixture(params=["1", "2", "3"])
    def folder(self, request, project):
        ledgers = sorted((ROOT / "tests/formats" / request.param).rglob("ledger.jsonl"))
        fullest = max((ledger.parent for ledger in ledgers), key=lambda path: len([*path.rglob("*")]))
        return Path(shutil.copytree(fullest, "c"))

    @staticmethod
    def contents(folder):
        files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock")
        return {path.relative_to(folder): path.read_bytes() for path in files if path.name != "driver.json"}

    def test_there_and_back_is_the_same_folder(self, project, bucket, folder):
        before = project.cli("export", folder).out
        project.cli("copy", folder, bucket.address)
        assert project.cli("export", bucket.address).out == before
        project.cli("copy", bucket.address, "back")
        assert self.contents(Path("back")) == self.contents(folder)
        for taken in ("back", bucket.address, folder / "inside"):
            project.refused("copy", folder, taken)

    def test_what_was_added_there_comes_back(self, project, bucket):
        table("c")
        project.cli("copy", "c", bucket.address)
        table(bucket.address).run()
        project.cli("copy", bucket.address, "back")
        assert project.cli("export", "back").out == project.cli("export", bucket.address).out
        assert project.status("back")["state"] == "finished"

        # Another tool brings the objects back as they are. The first alone would pass for a shorter campaign.
        files = storage_at(bucket.address).files
        for name in files.sizes(""):
            storage_at(Path("synced")).files.write(name, files.open(name))
        assert "weakspot copy" in project.refused("status", "synced")

    def test_one_that_breaks_off_is_no_campaign_and_can_be_finished(self, project, bucket, monkeypatch):
        monkeypatch.setattr(objects, "PAUSES", (0,))
        table("c").run()
        bucket.cut_off("proxies/")
        project.cli("copy", "c", bucket.address, status=1)
        bucket.mend()
        project.refused("status", bucket.address)
        project.cli("copy", "c", bucket.address)
        assert project.rows("proxy", bucket.address) == project.rows("proxy", "c")

    def test_not_while_it_is_driven(self, project, bucket):
        table("c")
        with storage_at(Path("c")).lease.driving():
            assert "weakspot stop" in project.refused("copy", "c", bucket.address)
