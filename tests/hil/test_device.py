"""The hardware-in-the-loop suite. To run it on a board, add --kriglet-device=PORT."""

from pathlib import Path

import pytest

from kriglet.codegen.folder import Export
from kriglet.codegen.program import ERROR_ARGUMENT, Answer, Call
from kriglet.hil.verification import verify
from kriglet.trainer.core.errors import InputError

EXPORTS = sorted((Path(__file__).parents[1] / "frozen").glob("export-*"))


@pytest.fixture(scope="module", params=EXPORTS, ids=lambda path: path.name)
def kriglet_export(request):
    return Export.open(request.param)


def test_the_device_computes_what_the_model_does(kriglet_export, kriglet_device):
    summary = verify(kriglet_export, kriglet_device, queries=300, seed=5).summary
    assert summary["failures"] == []
    assert summary.get("stack_bytes", 0) < 3072


def test_calls_one_at_a_time_answer_as_a_batch_does(kriglet_export, kriglet_device):
    calls = kriglet_export.program.checks(100, seed=2)[0].calls[:20]
    singly = [answer for call in calls for answer in kriglet_device.run([call])]
    assert singly == kriglet_device.run(calls) == kriglet_export.program.reference(calls)


def test_unknown_and_overlong_calls_are_refused(kriglet_device):
    calls = [Call(255), Call(254, (-(2**63),) * 48)]
    assert kriglet_device.run(calls) == [Answer(ERROR_ARGUMENT)] * 2
    for call in (Call(256), Call(1, (0,) * 49), Call(1, (2**63,))):
        with pytest.raises(InputError, match="64-bit values"):
            kriglet_device.run([call])
