import gzip

import pytest

from orchestrator.errors import InputError
from orchestrator.tables.table import Table


@pytest.mark.parametrize("name", ["t.csv", "t.json"])
@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (b'[{"speed": 1, "gap": 2}, {"speed": 3, "gap": 4}]', "JSON"),
        (b'\xef\xbb\xbf\r\n{\r\n  "runs": [{"speed": 1', "JSON"),
        (b'{"speed": 1}\n{"speed": 2}\n', "JSON"),
        (b"[1, 2, 3]", "JSON"),
        ('[["speed"], [1]]'.encode("utf-16"), "JSON"),
        (b'<?xml version="1.0"?>\n<runs><run speed="1"', "XML"),
        (b'<runs>\n  <run speed="1" gap="2"/>\n</runs>\n', "XML"),
        (b"<!DOCTYPE html><html><body>Sign in</body></html>", "a web page"),
        (gzip.compress(b"speed\n1\n", mtime=0), "compressed with gzip"),
        (b"%PDF-1.7\n", "a PDF"),
    ],
)
def test_a_file_that_is_no_table_is_named_as_what_it_is(tmp_path, name, content, kind):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name} is {kind}"):
        Table(tmp_path / name)


@pytest.mark.parametrize("heading", ["[m/s]", "<speed>", "{speed}", "[1] speed", "<5 m"])
def test_a_heading_may_begin_with_a_bracket(tmp_path, heading):
    (tmp_path / "t.csv").write_text(f'{heading},note\n1,"<b>[2]</b>"\n')
    assert Table(tmp_path / "t.csv").headings == [heading, "note"]
