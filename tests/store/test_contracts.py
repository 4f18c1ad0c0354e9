"""What every storage must do. A new kind is added to the fixture, and passes these."""

import io
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from orchestrator.campaign.load import load_campaign
from orchestrator.operations import asking, results
from orchestrator.operations.entries import EnteredOutcome
from orchestrator.store.bucket.storage import BucketStorage
from orchestrator.store.configure import configure
from orchestrator.store.disk import DiskStorage
from orchestrator.store.folder import Folder
from orchestrator.store.memory import MemoryStorage
from orchestrator.store.storage import Unwritable
from tests.support.campaigns import box
from weakspot import InputError, WeakspotError


@pytest.fixture(params=[DiskStorage, MemoryStorage, BucketStorage, "a bucket that loses replies"])
def storage(request, tmp_path):
    if request.param in (DiskStorage, MemoryStorage):
        storage = request.param(tmp_path / "c")
    else:
        bucket = request.getfixturevalue("bucket")
        bucket.lose_replies(0 if request.param is BucketStorage else 0.3)
        storage = BucketStorage(bucket.address)
    storage.prepare()
    return storage


def values(journal):
    return [(record["seq"], record["value"]) for record in journal.read_new()]


def content(files, name):
    with files.open(name) as file:
        return file.read()


class TestJournal:
    def test_a_new_one_is_empty(self, storage):
        journal = storage.journal("proxies/a.jsonl")
        assert (values(journal), journal.last(), journal.exists()) == ([], None, False)

    def test_each_reader_gets_each_record_once_and_in_order(self, storage):
        writer, reader = storage.journal("a.jsonl"), storage.journal("a.jsonl")
        writer.append({"value": "ä"})
        writer.append({"value": [0.1, None]})
        assert values(reader) == [(1, "ä"), (2, [0.1, None])] and values(reader) == values(writer) == []
        reader.append({"value": 3})
        assert values(writer) == [(3, 3)] and values(storage.journal("b.jsonl")) == []

    def test_the_last_record_is_found_without_reading(self, storage):
        writer, reader = storage.journal("a.jsonl"), storage.journal("a.jsonl")
        for value in ("short", "long" * 100_000):
            writer.append({"value": value})
            assert reader.exists() and reader.last()["value"] == value
        assert len(values(reader)) == 2

    def test_a_writer_that_has_not_read_all_overwrites_nothing(self, storage):
        first, second = storage.journal("a.jsonl"), storage.journal("a.jsonl")
        first.append({"value": "precious"})
        with pytest.raises(Unwritable):
            second.append({"value": "late"})
        assert values(second) == [(1, "precious")]

    def test_an_unsynced_record_is_there_for_the_next_reader_and_writer(self, storage):
        first, second = storage.journal("a.jsonl"), storage.journal("a.jsonl")
        for journal in (first, second):
            with storage.lease.writing():
                values(journal)
                for value in range(2):
                    journal.append({"value": value}, sync=False)
                assert storage.journal("a.jsonl").last()["value"] == 1
        assert values(storage.journal("a.jsonl")) == [(1, 0), (2, 1), (3, 0), (4, 1)]

    def test_it_keeps_its_identity_as_it_grows(self, storage):
        journal, other = storage.journal("a.jsonl"), storage.journal("b.jsonl")
        for uid, each in enumerate((journal, other)):
            each.append({"uid": uid, "value": "settings" * 100})
        before = journal.identity()
        journal.append({"value": 2})
        assert storage.journal("a.jsonl").identity() == before != other.identity()


class TestLease:
    def test_writers_take_turns(self, storage):
        def append(value):
            journal = storage.journal("a.jsonl")
            with storage.lease.writing():
                values(journal)
                journal.append({"value": value})

        with ThreadPoolExecutor(8) as pool:
            list(pool.map(append, range(40)))
        assert sorted(value for _, value in values(storage.journal("a.jsonl"))) == list(range(40))

    def test_there_is_one_driver_and_others_can_see_it_and_write(self, storage):
        assert storage.lease.driver() is None
        with storage.lease.driving() as heartbeat:
            with pytest.raises(InputError), storage.lease.driving():
                pass
            with storage.lease.writing():
                assert storage.lease.driver()["token"] == heartbeat.token
        assert storage.lease.driver(patient=True) is None

    def test_an_error_ends_both_rights(self, storage):
        with pytest.raises(KeyError), storage.lease.driving() as first, storage.lease.writing():
            raise KeyError
        with storage.lease.driving() as second, storage.lease.writing():
            assert second.token != first.token


class TestFiles:
    def test_what_is_written_is_read_listed_and_replaced(self, storage):
        files = storage.files
        for name, data in [("files/t1/a", b"old"), ("files/t1/in/b", b""), ("files/t1/a", b"new")]:
            files.write(name, io.BytesIO(data))
        files.write("files/t10/c", io.BytesIO(b"other"), sync=False)
        assert content(files, "files/t1/a") == files.local("files/t1/a").read_bytes() == b"new"
        assert sorted(files.names("files")) == ["t1", "t10"]
        assert files.sizes("files/t1") == {"a": 3, "in/b": 0} and len(files.sizes("")) == 3
        assert files.exists("files/t1") and (files.local("files/t1") / "in/b").is_file()
        files.write("files/t1/a", io.BytesIO(b"newer"))
        assert files.local("files/t1/a").read_bytes() == b"newer"
        files.delete("files/t1/a")
        assert files.local("files/t1/a") is None

    def test_what_was_never_written_is_absent(self, storage):
        files = storage.files
        assert (files.exists("a"), files.local("a"), files.local(""), [*files.names("a")]) == (
            False,
            None,
            None,
            [],
        )
        with pytest.raises(OSError):
            files.open("a")

    def test_a_write_that_breaks_off_leaves_the_old_content(self, storage):
        class Torn(io.BytesIO):
            def read(self, size=-1):
                raise KeyboardInterrupt

        storage.files.write("traces/a", io.BytesIO(b"old"))
        with pytest.raises(KeyboardInterrupt):
            storage.files.write("traces/a", Torn())
        assert content(storage.files, "traces/a") == b"old" and [*storage.files.names("traces")] == ["a"]

    def test_of_all_who_create_a_name_one_wins(self, storage):
        together = threading.Barrier(8)

        def create(number):
            together.wait()
            return storage.files.create("receipts/a", bytes([number]))

        with ThreadPoolExecutor(8) as pool:
            won = list(pool.map(create, range(8)))
        assert sum(won) == 1 and content(storage.files, "receipts/a") == bytes([won.index(True)])

    def test_no_name_leads_out_of_the_folder(self, storage, tmp_path):
        (tmp_path / "mine").write_text("mine")
        for name in ("../mine", str(tmp_path / "mine")):
            with pytest.raises(WeakspotError):
                storage.files.write(name, io.BytesIO(b"theirs"))
            assert storage.files.local(name) is None and not storage.files.create(f"{name}2", b"")
        assert (tmp_path / "mine").read_text() == "mine"


def test_a_campaign_is_read_back_from_any_storage(storage, project):
    folder, _ = configure(storage, load_campaign(project.write("c.toml", box("manual = true\nruns = 3"))))
    (run,) = asking.ask(folder, 1)
    result = {"score": 0.9, "trace": {"time": [0, 1], "gap": [2, 3]}}
    told = EnteredOutcome.of_result(result, folder.state.requirements)
    results.tell(folder, [results.ResultEntry(run.id, told)])
    again = Folder(storage).snapshot()
    assert again.state.runs == folder.state.runs
    assert list(again.trace(again.state.failures[0].outcome.trace)["gap"]) == [2, 3]


def test_a_disk_neither_writes_nor_shows_through_a_link(tmp_path):
    (outside := tmp_path / "outside").mkdir()
    (outside / "mine").write_text("mine")
    (tmp_path / "c/traces").mkdir(parents=True)
    (tmp_path / "c/files").symlink_to(outside)
    (tmp_path / "c/traces/a").symlink_to(outside / "mine")
    files = DiskStorage(tmp_path / "c").files
    assert [files.local(name) for name in ("files/mine", "traces/a", "traces")] == [None] * 3
    assert files.sizes("files") == files.sizes("traces") == {}
    with pytest.raises(InputError):
        files.write("files/mine", io.BytesIO(b"theirs"))
    files.write("traces/a", io.BytesIO(b"theirs"))
    assert not files.create("files/new", b"") and content(files, "traces/a") == b"theirs"
    assert {path.name: path.read_text() for path in outside.iterdir()} == {"mine": "mine"}
