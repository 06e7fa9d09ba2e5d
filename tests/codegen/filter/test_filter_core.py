"""The integer filter: C against its Python mirror, and both against float arithmetic."""

import ctypes
import math
import random
import subprocess

import numpy as np
import pytest

from kriglet import firmware
from kriglet.codegen.filter import real
from kriglet.codegen.filter.core import MAX_SIZE, IntegerFilter
from kriglet.codegen.integers import signed
from kriglet.hil.toolchain import HOST, SANITIZERS, WARNINGS

RUNTIME = firmware.FOLDER / "library" / "src"
SOURCES = [RUNTIME / name for name in ("kg_filter.c", "kg_filter_real.c", "kg_reader.c")]

ANY_BITS = """
#include "kg_filter.h"
static uint64_t seed = 1;
static uint64_t bits(void) {
    seed = seed * 6364136223846793005u + 1442695040888963407u;
    uint64_t edges[] = {0, 1, 32, ~0u >> 1, 1u << 31, ~0u, ~31u, (uint32_t)(seed >> 20)};
    return edges[seed >> 61] << 32 | edges[seed >> 58 & 7];
}
int main(void) {
    kg_real filter[44], matrix[64];
    for (uint32_t round = 0; round < 4000; round++) {
        uint32_t size = 1 + round % 8;
        for (int i = 0; i < 64; i++) {
            filter[i % 44] = bits(), matrix[i] = bits();
            kg_real_sqrt(bits()), kg_real_exp(bits()), kg_real_log(bits()), kg_real_round(bits());
            kg_real_of((kg_value)bits(), (int32_t)bits()), kg_real_clean(bits());
        }
        kg_filter_variance(filter, size, matrix);
        kg_filter_observe(filter, size, matrix, bits(), bits());
        kg_filter_decay(filter, size, round / 8 % size, bits(), bits());
        kg_filter_disturb(filter, size, matrix, bits());
    }
    return 0;
}
"""
LONG_RUN = """
#include "kg_filter.h"
void run(kg_real *filter, uint32_t steps, kg_real factor, kg_real noise, kg_real error) {
    kg_real loading[2] = {0, KG_REAL_ONE};
    while (steps--) {
        kg_filter_decay(filter, 2, 0, KG_REAL_ONE, noise);
        kg_filter_decay(filter, 2, 1, factor, noise);
        kg_filter_observe(filter, 2, loading, KG_REAL_ONE, error);
    }
}
"""


def cell_count(size):
    """How many numbers, of 8 bytes each, a filter keeps."""
    return size * (size + 3) // 2


@pytest.fixture(scope="module")
def c(tmp_path_factory):
    """Calls a C routine: a tuple is a kg_real, a list an array of them, an int a 32-bit number."""
    folder = tmp_path_factory.mktemp("filter")
    (folder / "long.c").write_text(LONG_RUN)
    shared = HOST.with_flags(*WARNINGS, "-shared", "-fPIC")
    library = ctypes.CDLL(shared.link([*SOURCES, folder / "long.c"], [RUNTIME], folder / "f.so"))

    def convert(argument):
        if isinstance(argument, list):
            return (ctypes.c_int64 * len(argument))(*map(real.to_bits, argument))
        return ctypes.c_int64(real.to_bits(argument)) if isinstance(argument, tuple) else argument

    def call(name, *arguments):
        routine = getattr(library, name)
        routine.restype = ctypes.c_int64
        return routine(*map(convert, arguments))

    return call


def number(rng, spread=40):
    mantissa = rng.choice([0, 1 << 29, (1 << 30) - 1, *(rng.getrandbits(30) for _ in range(5))])
    return real.of(rng.choice([-1, 1]) * mantissa, rng.randint(-spread, spread) - 30)


def reals(values):
    return [real.from_float(value) for value in values]


def test_arithmetic_has_the_same_bits_in_c_and_python(c):
    rng = random.Random(0)
    for spread in [2, 40, 70, 4200] * 1000:
        a, b = number(rng, spread), number(rng, spread)
        for name in ("add", "multiply", "divide"):
            assert c(f"kg_real_{name}", a, b) == real.to_bits(getattr(real, name)(a, b))
        for name in ("sqrt", "exp", "log"):
            assert c(f"kg_real_{name}", a) == real.to_bits(getattr(real, name)(a))
        assert c("kg_real_round", a) == real.rounded(a)
        value = signed(rng.getrandbits(64), 64) >> rng.randrange(64)
        assert c("kg_real_of", ctypes.c_int64(value), -7) == real.to_bits(real.of(value, -7))
        assert c("kg_real_clean", ctypes.c_int64(value)) == real.to_bits(real.clean(value))


def test_arithmetic_is_as_accurate_as_its_header_says():
    rng = random.Random(1)
    for spread in [1, 8] * 2000:
        a, b = number(rng, spread), number(rng, spread)
        x, y, ulp = real.to_float(a), real.to_float(b), 2.0**-28
        assert abs(real.to_float(real.add(a, b)) - (x + y)) <= ulp * max(abs(x), abs(y))
        assert abs(real.to_float(real.multiply(a, b)) - x * y) <= ulp * abs(x * y)
        assert abs(real.to_float(real.exp(a)) / math.exp(x) - 1) <= ulp * (1 + abs(x))
        assert abs(real.to_float(real.from_word(real.to_word(x))) - x) <= 2**-22 * abs(x)
        assert real.multiply(a, real.ONE) == real.divide(a, real.ONE) == a
        if x > 0:
            assert abs(real.to_float(real.divide(b, a)) - y / x) <= ulp * abs(y / x)
            assert abs(real.to_float(real.sqrt(a)) / math.sqrt(x) - 1) <= ulp
            assert abs(real.to_float(real.log(a)) - math.log(x)) <= 2 * ulp * (1 + abs(math.log(x)))


@pytest.mark.parametrize("size", [1, 2, 5, MAX_SIZE])
def test_the_filter_has_the_same_bits_in_c_and_python(c, size):
    rng, mirror = random.Random(size), IntegerFilter(size)
    cells = (ctypes.c_int64 * cell_count(size))()
    for spread in [3] * 60 + [3000] * 20:
        rows = [[number(rng, spread) for _ in range(size)] for _ in range(2)]
        a, b, index = number(rng, spread), number(rng, spread), rng.randrange(size)
        for name, arguments in rng.sample(
            [("decay", (index, a, b)), ("disturb", (rows[0], a)), ("observe", (rows[-1], b, a))], 2
        ):
            getattr(mirror, name)(*arguments)
            c(f"kg_filter_{name}", cells, size, *arguments)
        assert list(cells) == [real.to_bits(cell) for cell in mirror.cells]
        for name in ("mean", "variance"):
            wanted = real.to_bits(getattr(mirror, name)(rows[0]))
            assert c(f"kg_filter_{name}", cells, size, rows[0]) == wanted


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e12])
def test_the_filter_follows_the_textbook_recursion_at_any_scale(unit):
    rng, size = np.random.default_rng(0), 4
    integer, mean, covariance = IntegerFilter(size), np.zeros(size), np.zeros((size, size))
    for step in range(80):
        transition = np.eye(size)
        direction, loading, probe = rng.normal(size=(3, size))
        noise, error, fresh = unit**2 * 10.0 ** rng.uniform(-3, 3, 3)
        value, index, factor = unit * rng.normal(), step % size, [0.0, 0.9, -1.0][step % 3]
        integer.decay(index, *reals([factor, fresh]))
        integer.disturb(reals(direction), real.from_float(noise))
        integer.observe(reals(loading), *reals([value, error]))

        transition[index] *= factor
        mean, covariance = transition @ mean, transition @ covariance @ transition.T
        covariance[index, index] += fresh
        covariance += noise * np.outer(direction, direction)
        gain = covariance @ loading / (loading @ covariance @ loading + error)
        mean = mean + gain * (value - loading @ mean)
        covariance -= np.outer(gain, loading @ covariance)
        variance = probe @ covariance @ probe
        assert real.to_float(integer.variance(reals(probe))) / variance == pytest.approx(1, 1e-5)
        assert abs(real.to_float(integer.mean(reals(probe))) - probe @ mean) < 1e-5 * variance**0.5


def test_a_precise_observation_of_a_vague_state_leaves_its_own_variance():
    integer = IntegerFilter(1)
    integer.decay(0, real.ZERO, real.from_float(1e20))
    integer.observe([real.ONE], *reals([3.0, 1e-20]))
    assert real.to_float(integer.variance([real.ONE])) * 1e20 == pytest.approx(1, 1e-7)


def test_two_million_steps_do_not_drift(c):
    steps, factor, noise, error = 2_000_000, 0.99, 0.013, 0.7
    cells = (ctypes.c_int64 * cell_count(2))()
    c("run", cells, steps, *reals([factor, noise, error]))
    mean = variance = 0.0
    for _ in range(1000):
        mean, variance = factor * mean, factor**2 * variance + noise
        gain = variance / (variance + error)
        mean, variance = mean + gain * (1 - mean), gain * error
    _, got_mean, walk, _, got_variance = (real.to_float(real.clean(cell)) for cell in cells)
    assert (got_mean, got_variance) == pytest.approx((mean, variance), 1e-7)
    assert walk == pytest.approx(steps * noise, 1e-3)


def test_any_bits_are_safe(tmp_path):
    (tmp_path / "main.c").write_text(ANY_BITS)
    checked = HOST.with_flags(*SANITIZERS, "-O0")
    program = checked.link([*SOURCES, tmp_path / "main.c"], [RUNTIME], tmp_path / "main")
    result = subprocess.run([program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
