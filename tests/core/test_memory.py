import os

from covjax.core import memory


def test_the_answers_least_recently_used_make_room(tmp_path, monkeypatch):
    monkeypatch.setenv("COVJAX_CACHE", str(tmp_path))
    monkeypatch.setattr(memory, "_MAX_BYTES", 2500)
    first, second, third = (memory.Entry("numpy", question) for question in range(3))
    for entry in (first, second):
        entry.write(os.urandom(1000))
    for file in tmp_path.rglob("*.bin"):
        os.utime(file, (0, 0))
    kept = first.read()
    third.write(os.urandom(1000))
    assert len(kept) == 1000 and first.read() == kept and second.read() is None and third.read()


def test_after_an_upgrade_nothing_is_read_or_written(tmp_path, monkeypatch):
    monkeypatch.setenv("COVJAX_CACHE", str(tmp_path))
    entry = memory.Entry("numpy", "question")
    entry.write("old")
    with monkeypatch.context() as patch:
        patch.setattr(memory, "is_as_imported", lambda: False)
        entry.write("new")
        assert entry.read() is None
    assert entry.read() == "old"
