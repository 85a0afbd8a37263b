"""An experiment file stores only the project's own classes. Any other would come back as something else."""

import pytest
from lab import LIGHT, SWEEP, VACUUM

import csqpt_torch as cq


class LeakyHomodyne(cq.Homodyne):
    pass


class TaggedSamples(cq.HomodyneSamples):
    pass


class TaggedGrid(cq.WignerGrid):
    pass


def with_own_detector():
    return cq.Experiment([cq.Probe(alpha=0.5, data=cq.HomodyneSamples(SWEEP, LIGHT))], LeakyHomodyne())


def with_own_data():
    return cq.Experiment(
        [
            cq.Probe(alpha=0.5, data=cq.HomodyneSamples(SWEEP, LIGHT)),
            cq.Probe(alpha=0, data=TaggedSamples(SWEEP, VACUUM)),
        ]
    )


def with_own_reference():
    return cq.Experiment([cq.Probe(reference=TaggedSamples(SWEEP, LIGHT), data=cq.HomodyneSamples(SWEEP, LIGHT))])


def with_own_vacuum_grid():
    grid = cq.simulate("identity", [0], detector=cq.Wigner(noise=0.01)).probes[0].data
    vacuum = TaggedGrid(grid.displacement.real, grid.displacement.imag, grid.value)
    return cq.Experiment([cq.Probe(alpha=0, data=grid)], cq.Wigner(noise=0.01, vacuum=vacuum))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (with_own_detector, "detector of the class LeakyHomodyne"),
        (with_own_data, "data of probe 2, of the class TaggedSamples"),
        (with_own_reference, "reference of probe 1, of the class TaggedSamples"),
        (with_own_vacuum_grid, "vacuum of the detector, of the class TaggedGrid"),
    ],
)
def test_a_class_of_ones_own_is_refused_before_anything_is_written(tmp_path, build, words):
    experiment = build()
    with pytest.raises(cq.InputError, match=f"{words}.*Fit it from Python"):
        cq.save_experiment(experiment, tmp_path / "saved")
    assert not (tmp_path / "saved").exists()
