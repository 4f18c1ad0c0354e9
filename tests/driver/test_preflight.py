import pytest

from tests.support.campaigns import box


@pytest.mark.parametrize(
    ("system", "cure"),
    [
        ('command = ["./sim.sh {x} {y}"]', 'item of its own: ["./sim.sh", "{x}", "{y}"]'),
        ('command = ["sim.sh"]', "write ./sim.sh"),
        ('command = ["./from windows.sh"]', "save it with LF"),
        ('command = ["./a b.txt"]', "a b.txt'"),
        ('command = ["~nobody-at-all/sim"]', "there is no program"),
        (
            'command = ["./sim.sh"]\nruntime_env.py_modules = ["lib"]',
            "py_modules only as an archive's address",
        ),
        ('command = ["./sim.sh"]\nruntime_env.working_dir = "."', "working_dir only as an archive's address"),
    ],
)
def test_a_system_that_cannot_start_is_refused_with_its_cure(project, system, cure):
    project.write("sim.sh", "#!/bin/sh\necho 1\n").chmod(0o755)
    project.write("from windows.sh", "#!/bin/sh\r\necho 1\r\n").chmod(0o755)
    project.write("a b.txt", "")
    assert cure in project.refused("run", project.write("c.toml", box(f"runs = 2\n{system}")))
    assert not (project.path / "runs").exists()
