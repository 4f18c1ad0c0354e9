import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageFilter

from tasks.perception.layouts import Clone, read_tracking_labels
from tasks.perception.score import Truth, coverage, miss_score
from tasks.perception.systems import RealFrames

PREPARE = "prepare", "perception", "--kitti", "kitti", "--vkitti", "vkitti", "-o", "made"
BBOX = "frame cameraID trackID left right top bottom number_pixels truncation_ratio occupancy_ratio isMoving"
POSE = (
    "frame cameraID trackID alpha width height length world_space_X world_space_Y world_space_Z "
    "rotation_world_space_y rotation_world_space_x rotation_world_space_z camera_space_X camera_space_Y "
    "camera_space_Z rotation_camera_space_y rotation_camera_space_x rotation_camera_space_z"
)
REAL_LABELS, CLONE = Path("kitti/training/label_02/0002.txt"), Path("vkitti/Scene02/clone")
OWN = "--detector", "own.py:detect"


def boxes(*rows):
    return np.reshape(np.array(rows, dtype=float), (-1, 4))


@pytest.fixture
def tree(project, shared_data):
    """The three object frames as sequence 0002 in both layouts. A clone is the real frame, blurred."""
    real, clones = Path("kitti/training/image_02/0002"), CLONE / "frames/rgb/Camera_0"
    real.mkdir(parents=True)
    clones.mkdir(parents=True)
    labels, bbox, pose, info = [], [BBOX], [POSE], ["trackID label model color"]
    for frame, source in enumerate(sorted((shared_data / "kitti/image_2").glob("*.png"))):
        (real / source.name).symlink_to(source)
        Image.open(source).filter(ImageFilter.SMOOTH).save(clones / f"rgb_{frame:05d}.jpg")
        for line in (shared_data / f"kitti/label_2/{source.stem}.txt").read_text().splitlines():
            track = len(labels)
            labels.append(f"{frame} {track} {line}")
            kind, _, _, alpha, left, top, right, bottom, _, _, _, x, y, z, _ = line.split()
            if kind in ("Car", "Truck"):
                info.append(f"{track} {kind} Hatchback Red")
                bbox.append(f"{frame} 0 {track} {left} {right} {top} {bottom} 500 0 0.8 True")
                bbox.append(f"{frame} 1 {track} 0 9 0 9 50 0 0.6 True")
                pose += [f"{frame} {camera} {track} {alpha} {'0 ' * 9}{x} {y} {z} 0 0 0" for camera in (0, 1)]
    files = {
        REAL_LABELS: labels,
        CLONE / "bbox.txt": bbox,
        CLONE / "pose.txt": pose,
        CLONE / "info.txt": info,
    }
    for name, lines in files.items():
        project.write(name, "\n".join(lines) + "\n")
    project.write("own.py", "def detect(image):\n    return [[657.39, 190.13, 700.07, 223.39]]\n")


def test_one_detection_serves_one_vehicle_and_the_assignment_is_the_best():
    truth = Truth(boxes([0, 0, 10, 10], [4, 0, 14, 10]), boxes())
    assert coverage(truth, boxes([0, 0, 10, 10])).tolist() == [1, 0]
    assert miss_score(coverage(truth, boxes([0, 0, 10, 10]))) == 0.5
    # Greedily, the first vehicle would take the first detection, and leave the second with 1/17.
    assert coverage(truth, boxes([1.5, 0, 11.5, 10], [-3, 0, 5, 10])) == pytest.approx([5 / 13, 7.5 / 12.5])
    assert miss_score(coverage(truth, boxes())) == 1
    assert miss_score(coverage(Truth(boxes(), boxes()), boxes([0, 0, 5, 5]))) == 0


def test_a_detection_in_dont_care_counts_only_where_it_matches():
    vehicle, region = boxes([0, 0, 10, 10]), boxes([0, 0, 30, 10])
    assert coverage(Truth(vehicle, boxes()), boxes([8, 0, 20, 10])) == pytest.approx([0.1])
    assert coverage(Truth(vehicle, region), boxes([8, 0, 20, 10])).tolist() == [0]
    assert coverage(Truth(vehicle, region), boxes([2, 0, 10, 10])) == pytest.approx([0.8])


SOME_BOXES = st.lists(st.tuples(*[st.integers(0, 20)] * 2, *[st.integers(1, 20)] * 2), max_size=5).map(
    lambda rows: boxes(*[(x, y, x + width, y + height) for x, y, width, height in rows])
)


@given(SOME_BOXES, SOME_BOXES, SOME_BOXES)
def test_the_score_is_a_share_that_more_detections_never_raise(vehicles, detections, dont_care):
    def score(found):
        return miss_score(coverage(Truth(vehicles, dont_care), found))

    assert 0 <= score(detections) <= score(detections[1:]) + 1e-9 <= 1 + 1e-9
    assert score(detections[::-1]) == pytest.approx(score(detections))
    assert score(np.vstack([detections, vehicles])) == 0


def test_the_real_tracking_labels_are_read(shared_data):
    frames = read_tracking_labels(shared_data / "kitti/label_02/0002.txt")
    assert (min(frames), max(frames)) == (0, 232)
    assert sum(len(truth.vehicles) for truth in frames.values()) == 1032 + 110 + 84  # cars, vans, trucks
    assert sum(len(truth.dont_care) for truth in frames.values()) == 601
    assert frames[0].vehicles[0] == pytest.approx([0, 182.436, 111.463, 236.547], abs=1e-3)


def test_the_clones_boxes_are_the_left_cameras_and_a_hidden_one_is_dont_care(tree):
    truth = Clone(Path("vkitti"), "0002").truth(2)
    assert truth.vehicles.tolist() == [[657.39, 190.13, 700.07, 223.39]]
    (CLONE / "bbox.txt").write_text((CLONE / "bbox.txt").read_text().replace("0.8 True", "0.02 True"))
    hidden = Clone(Path("vkitti"), "0002").truth(2)
    assert not len(hidden.vehicles) and np.array_equal(hidden.dont_care, truth.vehicles)


def test_features_come_from_the_clone_alone_however_the_archives_were_unpacked(project, tree):
    said = project.cli(*PREPARE, *OWN).err
    assert "2 of 3 clones" in said and "0018: left out" in said
    first = pq.read_table("made/pool.parquet").to_pylist()
    assert [(row["id"], row["vehicles"], row["vans_and_trucks"]) for row in first] == [
        ("0002/000001", 2, 1),
        ("0002/000002", 1, 0),
    ]
    REAL_LABELS.write_bytes(REAL_LABELS.read_bytes().splitlines()[1] + b"\r\n\r\n")
    for folder, archive in (
        (CLONE / "frames", "vkitti_2.0.3_rgb"),
        (REAL_LABELS.parent, "data_tracking_label_2"),
    ):
        shutil.move(folder, Path(folder.parts[0], archive, *folder.parts[1:]))
    project.cli(*PREPARE, *OWN, "-o", "again")
    assert pq.read_table("again/pool.parquet").to_pylist() == first


def test_the_users_detector_is_scored_and_a_malformed_answer_is_an_error(project, tree):
    system = RealFrames("kitti", "own.py:detect")
    assert [system({"sequence": "0002", "frame": frame})["score"] for frame in range(3)] == [0, 1, 0]
    for answer in ("[[5, 5, 2, 2]]", "[[1, 2, 3, 4, 0.9]]", "None"):
        project.write(
            f"bad{len(answer)}.py", f"class Bad:\n    def __call__(self, image):\n        return {answer}\n"
        )
        with pytest.raises(ValueError, match="rows of"):
            RealFrames("kitti", f"bad{len(answer)}.py:Bad")({"sequence": "0002", "frame": 1})


@pytest.mark.parametrize(
    ("file", "text", "problem"),
    [
        (REAL_LABELS, None, "data_tracking_label_2.zip"),
        (REAL_LABELS, "Car 0 0 1 2 3 4 5 1 1 1 1 1 1 1", "line 1: 15 values"),
        (REAL_LABELS, "\n0 0 Car 0 0 1 2 3 nan 5 1 1 1 1 1 1 1", "line 2"),
        (CLONE / "bbox.txt", None, "vkitti_2.0.3_textgt.tar.gz"),
        (CLONE / "bbox.txt", "frame tid label", "no column cameraID"),
        (CLONE / "bbox.txt", f"{BBOX}\n1 0 1 5", "line 2: 4 values"),
        (CLONE / "pose.txt", POSE, "not in both"),
        (CLONE / "frames/rgb/Camera_0/rgb_00001.jpg", "", "rgb_00001.jpg can't be read"),
        (Path("own.py"), None, "FILE.py:NAME"),
    ],
)
def test_damaged_data_is_named_and_nothing_is_written(project, tree, file, text, problem):
    file.unlink() if text is None else file.write_text(text)
    assert problem in project.refused(*PREPARE, *OWN)
    assert not Path("made").exists()


def test_a_missing_data_set_or_package_says_what_to_get(project, tree, monkeypatch):
    assert "cvlibs.net" in project.refused(*PREPARE, "--kitti", "absent")
    assert "naverlabs.com" in project.refused(*PREPARE, "--vkitti", "absent")
    monkeypatch.setitem(sys.modules, "transformers", None)
    assert ".[perception]" in project.refused(*PREPARE)


@pytest.mark.slow
def test_the_real_detector_scores_real_frames_through_prepare_and_run(project, tree):
    project.cli(*PREPARE)
    assert tomllib.loads(Path("made/campaign.toml").read_text())["failure"] == {"above": 0.5}
    project.cli("run", "made/campaign.toml", "--set", "proxy.workers=1", "--no-mlflow", without_ray=True)
    for system in ("proxy", "target"):
        scores = {run["row"]: float(run["score"]) for run in project.rows(system, "runs/perception")}
        assert len(scores) == 2 and 0 < scores["0002/000002"] < 0.35, scores


def test_a_failure_is_drawn(project, tree, monkeypatch):
    monkeypatch.setenv("WEAKSPOT_RUN_DIR", str(project.path))
    system = RealFrames("kitti", "own.py:detect")
    system({"sequence": "0002", "frame": 2})
    assert not Path("detections.jpg").exists()
    assert system({"sequence": "0002", "frame": 1}) == {"score": 1, "labelled": 2, "missed": 2}
    assert Image.open("detections.jpg").width == 1242
