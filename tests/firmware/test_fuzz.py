"""A quick, seeded share of benchmarks/fuzzing.py."""

from dataclasses import replace
from pathlib import Path

import pytest
from fuzzer import FUZZER, fuzz, sweep

from kriglet.codegen.folder import Export
from kriglet.trainer.core.errors import CheckError


@pytest.fixture(scope="module")
def programs(frozen):
    # The regressors' engines have paths that no frozen export takes.
    fields = [*sorted((Path(__file__).parent / "seeds").iterdir()), frozen / "fleet" / "node-1"]
    return [Export.open(path).program for path in [*sorted(frozen.glob("export-*")), *fields]]


def test_a_fault_at_every_read_of_every_operation_does_no_harm_and_gives_no_answer(programs):
    tally = sweep(programs, calls=1)
    assert tally["faults"] > sum(2 * len(program.blob.body) + 2_000 for program in programs)
    assert tally["corrected"] > 1_000


def test_the_sweep_finds_a_runtime_that_believes_a_failed_read(small_field, tmp_path):
    careless = tmp_path / "careless.c"
    careless.write_text(
        '#include "kg_engine.h"\n'
        "const uint32_t *__real_kg_words(kg_reader *, uint32_t, uint32_t, uint32_t *);\n"
        "const uint32_t *__wrap_kg_words(kg_reader *r, uint32_t at, uint32_t n, uint32_t *copy)\n"
        "{ const uint32_t *words = __real_kg_words(r, at, n, copy); r->failed = 0; return words; }"
    )
    toolchain = replace(FUZZER, link_flags=(str(careless), "-Wl,--wrap=kg_words"))
    with pytest.raises(CheckError, match=r"gives? an error"):
        sweep([small_field.program], calls=1, toolchain=toolchain)


def test_damaged_blobs_and_frames_of_every_engine_do_no_harm(programs):
    tally = fuzz(programs, blobs=15_000, frames=15_000)
    # A fuzzer that is turned away at the door proves nothing.
    assert tally["opened"] > 3_000
    assert tally["answered"] > 10_000
    assert tally["corrected"] > 200
    assert tally["faults"] > 10_000
    assert tally["replies"] > 10_000
    assert tally["switches"] > 10


def test_the_fuzzer_finds_an_engine_that_checks_nothing(small_field, tmp_path):
    careless = tmp_path / "careless.c"
    careless.write_text("int __wrap_kg_field_check(void) { return 2 | 1 << 5; }\n")
    toolchain = replace(FUZZER, link_flags=(str(careless), "-Wl,--wrap=kg_field_check"))
    with pytest.raises(CheckError, match=r"(?s)(Sanitizer|runtime error|not so).*in case \d+"):
        fuzz([small_field.program], blobs=2_000, frames=0, toolchain=toolchain)
