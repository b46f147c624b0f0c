"""Every kernel against its reference, on the arguments that a real search gives it."""

import importlib
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from searching import Found, antenna, search, simulate
from twins import both_give, twins_of

import pipeline
from pipeline.formats.frames import Frame
from pipeline.kernels import KERNELS
from pipeline.simulate import Injection

ROOT = Path(pipeline.__file__).parent
for source in ROOT.rglob("*.c"):
    importlib.import_module(".".join(source.relative_to(ROOT.parent).with_suffix("").parts))


@pytest.fixture
def calls(monkeypatch):
    """Counts each kernel's calls, all of which are checked."""
    counts = Counter()

    def checked(name, function):
        def call(*arguments):
            counts[name] += 1
            return both_give(function, *arguments)

        return call

    names = {twins_of(each.reference).compiled: name for name, each in KERNELS.items()}
    ours = [module for name, module in sys.modules.items() if name.startswith("pipeline.")]
    for module in ours:
        for attribute, value in list(vars(module).items()):
            if type(value) is type(len) and value in names:
                monkeypatch.setattr(module, attribute, checked(names[value], value))
    return counts


def test_every_kernel_does_what_its_reference_does(calls):
    waves = [
        Injection(time_s=9, snr=30),
        Injection(time_s=10, snr=20, shape="sine_gaussian", duration_s=0.008),
        Injection(time_s=11, snr=20, shape="ringdown", duration_s=0.008),
    ]
    disturbances = [
        Injection(time_s=12 + 0.5 * k, snr=30, cause=cause)
        for k, cause in enumerate(["blow", "kick", "spike", "step"])
    ]
    frames, truths = simulate(antenna(), 15, waves + disturbances)
    singles = (Frame(frame.gps_ns, frame.samples.astype(np.float32)) for frame in frames)
    assert not Found(antenna(), singles, truths).missed
    six_modes = antenna(
        "modes", search={"theory": "scalar_tensor"}, input={"channels": [f"G{m}" for m in "123450"]}
    )
    assert not search(six_modes, 12, waves).missed
    assert set(calls) == set(KERNELS)
