"""A program written against the first release's C builds as it did, and gains its errors."""

import subprocess

import pytest

from kriglet import firmware
from kriglet.hil.toolchain import HOST, SANITIZERS, WARNINGS

PROGRAM = """
#include <stdio.h>
#include "frozen_model.h"

static int broken;

static uint32_t from_chip(void *context, uint32_t index)
{
    (void)context;
    return broken ? 0xFFFFFFFFu : frozen_blob[index];
}

int main(void)
{
    const kg_source source = {NULL, from_chip, NULL, FROZEN_BLOB_WORDS};
    kg_model model = {{NULL, NULL, NULL, 0}, NULL};
    frozen_query query = {0, 0};
    frozen_result result = {0, 0};
    printf("%d", kg_open(&model, &source, &kg_field_engine));
    for (int turn = 0; turn < 3; turn++, broken = !broken) {
        printf(" %d", frozen_predict(&model, &query, &result));
    }
    return kg_model_bytes(&model) != 4 * FROZEN_BLOB_WORDS;
}
"""


@pytest.mark.parametrize("compiler", ["cc", "g++"])
def test_positional_initialisers_and_a_plain_callback_still_work(need, frozen, tmp_path, compiler):
    need(compiler)
    (main := tmp_path / "main.c").write_text(PROGRAM)
    model, strict = frozen / "export-tree/lib/model", HOST.with_flags(*SANITIZERS, *WARNINGS)
    includes = [model, firmware.FOLDER / "library" / "src"]
    objects = [*strict.runtime_objects(), *strict.objects([model / "frozen_model.c"], includes)]
    flags = [*SANITIZERS, *WARNINGS, *(f"-I{folder}" for folder in includes)]
    subprocess.run([compiler, *flags, main, *objects, "-o", tmp_path / "main"], check=True)
    assert subprocess.check_output([tmp_path / "main"], text=True) == "0 1 -8 1"
