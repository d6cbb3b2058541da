"""Training resumes from a checkpoint, and takes from it only what still applies."""

from pathlib import Path

import demo_thermal
from models import chain, rod
from processes import finish, start

import dolfinx_ddpgd as ddpgd


def seconds(model):
    """A part's training time tells whether it was trained again."""
    return [part.report.seconds for part in model.parts]


def two_rods(high=10.0):
    second = rod(cells=(5, 3), high=high).place(translate=(0.8, 0), fixed={"right": 1})
    return ddpgd.Model([rod().place(fixed={"left": 0}), second])


def test_training_resumes():
    first = seconds(two_rods().train(checkpoint="kept"))
    assert seconds(two_rods().train(checkpoint="kept")) == first
    files = sorted(Path("kept").iterdir())
    files[0].write_bytes(files[0].read_bytes()[:500])
    again = two_rods().train(checkpoint="kept")
    assert len(set(seconds(again)) & set(first)) == 1
    assert again.validate(two_rods()).max_error < 1e-6


def test_a_changed_part_is_not_taken_from_a_checkpoint():
    first = seconds(two_rods().train(checkpoint="kept"))
    wider = seconds(two_rods(11.0).train(checkpoint="kept"))
    assert wider[0] == first[0] and wider[1] != first[1]
    for settings in ({"tol": 1e-7}, {"method": ddpgd.Nodal()}):
        assert not set(seconds(two_rods().train(checkpoint="kept", **settings))) & set(first)
    stretched = chain(rod(size=1 + 1e-9)).train(checkpoint="kept")
    assert not set(seconds(stretched)) & set(first)


def test_an_interrupted_run_keeps_its_finished_parts():
    code = (
        "import os, pathlib, threading, time, models\n"
        "def kill():\n"
        "    while not list(pathlib.Path().glob('kept/*.h5')): time.sleep(0.001)\n"
        "    os.kill(os.getpid(), 9)\n"
        "threading.Thread(target=kill).start()\n"
        "models.untrained('thermal').train(checkpoint='kept')"
    )
    assert finish(start("-c", code)).returncode == -9
    finished = [ddpgd.load(path).report.seconds for path in Path("kept").glob("*.h5")]
    model = demo_thermal.papers_lattice(demo_thermal.papers_blocks()).train(checkpoint="kept")
    assert finished and set(finished) <= set(seconds(model))
