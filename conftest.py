"""Tests run in float64; those about float32 ask for the `float32` fixture."""

import os
from unittest import mock

import jax
import pytest

jax.config.update("jax_enable_x64", True)

# The tests are small and many, so their time is that of compiling, which these flags cut to a third. They
# are read once; subprocesses, which run the examples, docs and notebooks, get the optimising compiler.
FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version__.startswith("0.10."):
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
with mock.patch.dict(os.environ, XLA_FLAGS=FLAGS):
    jax.block_until_ready(jax.numpy.ones(2) + 1)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Thousands of live executables exhaust the process's memory maps."""
    yield
    jax.clear_caches()
