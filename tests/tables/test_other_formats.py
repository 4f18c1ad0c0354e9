import gzip

import pytest

from orchestrator.tables.table import Table


@pytest.mark.parametrize(
    "content",
    [
        b'[{"speed": 1, "gap": 2}, {"speed": 3, "gap": 4}]',
        b'[\n  {\n    "speed": 1\n  }\n]\n',
        b'{"speed": 1}\n{"speed": 2}\n',
        b"[1, 2, 3]",
        b'<runs>\n  <run speed="1" gap="2"/>\n</runs>\n',
        b"<!DOCTYPE html><html><body>Sign in</body></html>",
        gzip.compress(b"speed\n1\n", mtime=0),
        b"%PDF-1.7\n",
    ],
)
def test_a_file_that_is_no_table_is_refused_as_a_pool_and_as_results(project, content):
    (project.path / "t.csv").write_bytes(content)
    head = "[failure]\nbelow = 0.5\n[target]\nmanual = true\nruns = 1\n"
    project.write("c.toml", head + "[space]\nspeed = { low = 0, high = 9 }")
    assert "t.csv" in project.refused("import", "c.toml", "t.csv", "--system=target")
    assert "t.csv" in project.refused("check", project.write("p.toml", head + '[pool]\nfile = "t.csv"'))


@pytest.mark.parametrize("heading", ["[m/s]", "<speed>", "{speed}", "[1] speed", "<5 m"])
def test_a_heading_may_begin_with_a_bracket(tmp_path, heading):
    (tmp_path / "t.csv").write_text(f'{heading},note\n1,"<b>[2]</b>"\n')
    assert Table(tmp_path / "t.csv").headings == [heading, "note"]
