import pytest

from obm_gym import limits

V1 = "36 25 0:31 {root} {folder} rw,nosuid shared:9 - cgroup cgroup rw,memory\n"
V2 = "30 24 0:26 {root} {folder} rw,nosuid - cgroup2 cgroup2 rw,nsdelegate\n"
JOB = "/slurm/job_7/step_0"


@pytest.mark.parametrize(
    ("mount", "root", "groups", "files"),
    [
        (
            V2,
            "/",
            f"0::{JOB}",
            {"slurm/job_7/memory.max": 4000, "slurm/job_7/step_0/memory.max": "max"},
        ),
        (V2, "/", "0::/", {"memory.max": 4000}),
        (V1, "/", f"5:cpu:/\n4:memory:{JOB}", {"slurm/job_7/memory.limit_in_bytes": 4000}),
        (V1, JOB, f"4:memory:{JOB}", {"memory.limit_in_bytes": 4000}),  # as in a container
    ],
)
def test_a_control_groups_limit_is_found_at_any_depth(tmp_path, mount, root, groups, files):
    (tmp_path / "cgroup").write_text(groups + "\n")
    (tmp_path / "mountinfo").write_text(mount.format(root=root, folder=tmp_path / "fs"))
    for name, limit in files.items():
        (tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "fs" / name).write_text(f"{limit}\n")
    assert list(limits.cgroup_limits(tmp_path)) == [4000]


def test_the_limit_is_two_thirds_of_the_least_that_applies(monkeypatch, tmp_path):
    assert not list(limits.cgroup_limits(tmp_path))  # as on Windows and macOS
    monkeypatch.delenv("OBM_GYM_MEMORY_GB", raising=False)
    monkeypatch.setattr(limits, "cgroup_limits", lambda: [9000, 3000])
    assert limits.memory_limit() == 2000
