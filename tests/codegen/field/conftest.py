"""Random surfaces, and the C runtime loaded into this process."""

import ctypes

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from kriglet.codegen.program import Answer
from kriglet.hil.toolchain import HOST, WARNINGS
from kriglet.trainer.gp.kernels import SHAPES, Part, covariance_at
from kriglet.trainer.surfaces.surface import Surface


@pytest.fixture(scope="session")
def surface_of():
    """A GP through random values, solved densely, on a box from `start` that is `width` wide."""

    def make(seed, inputs=2, outputs=1, *, start=0.0, width=1.0, level=0.0, size=1.0, **more):
        random = np.random.default_rng(seed)
        count, log = more.get("count", 40), more.get("log", False)
        parts = more.get("parts") or tuple(
            Part(random.choice(list(SHAPES)), random.uniform(0.2, 1), 10 ** random.uniform(-1.5, 1))
            for _ in range(random.integers(1, 4))
        )
        metric = np.ones(inputs) / width
        points = start + width * random.random((count, inputs))
        noise = more.get("noise", 10 ** random.uniform(-4, 0))

        def covariance(queries):
            return covariance_at(parts, cdist((queries - start) / width, (points - start) / width))

        gram = covariance(points) + noise * np.eye(count)
        values = np.linalg.cholesky(gram) @ random.normal(size=(count, outputs))
        inverse, prior = np.linalg.inv(gram), sum(part.variance for part in parts) + noise

        def predict(queries):
            cross = covariance(queries)
            std = np.sqrt(np.maximum(prior - ((cross @ inverse) * cross).sum(axis=1), noise))
            return level + size * cross @ inverse @ values, size * np.outer(std, np.ones(outputs))

        targets = level + size * values
        return Surface(
            inputs=more.get("names") or tuple(f"x{i}" for i in range(inputs)),
            outputs=tuple(f"y{i}" for i in range(outputs)),
            points=points,
            counts=np.ones(count),
            metric=metric,
            periods=np.array(more.get("periods", [0] * inputs), float),
            parts=parts,
            predict=predict,
            spread=(np.exp(targets) if log else targets).std(axis=0),
            log=log,
        )

    return make


READ = ctypes.CFUNCTYPE(ctypes.c_uint32, ctypes.c_void_p, ctypes.c_uint32)


class Source(ctypes.Structure):
    _fields_ = (
        ("words", ctypes.c_void_p),
        ("read", READ),
        ("context", ctypes.c_void_p),
        ("count", ctypes.c_uint32),
    )


class Values(ctypes.Structure):
    _fields_ = (("count", ctypes.c_uint32), ("values", ctypes.c_int64 * 48))


class Runtime:
    """A blob opened by the C runtime, from memory or through a callback that notes each read."""

    def __init__(self, library, data, callback=False):
        self.library, self.reads = library, []
        self._words = np.frombuffer(data, "<u4").copy()
        self._source = Source(None, READ(self._read), None, len(self._words))
        if not callback:
            self._source.words = self._words.ctypes.data
        self.model = ctypes.create_string_buffer(64)
        self.status = library.kg_open_any(self.model, ctypes.byref(self._source))

    def _read(self, _context, index):
        self.reads.append(index)
        return int(self._words[index])

    def run(self, calls):
        answers, out = [], Values()
        for operation, values in calls:
            given = ctypes.byref(Values(len(values), values))
            status = self.library.kg_call(self.model, None, operation, given, ctypes.byref(out))
            answers.append(Answer(status, tuple(out.values[: out.count])))
        return answers


@pytest.fixture(scope="session")
def runtime(tmp_path_factory):
    toolchain = HOST.with_flags("-fPIC", "-shared", *WARNINGS)
    path = tmp_path_factory.mktemp("runtime") / "runtime.so"
    library = ctypes.CDLL(str(toolchain.link(toolchain.runtime_objects(), [], path)))
    return lambda data, callback=False: Runtime(library, data, callback)
