"""Tests run in float64; those about float32 ask for the `float32` fixture."""

import jax
import pytest

jax.config.update("jax_enable_x64", True)
# The tests are small and many, so their time is that of compiling. Examples and docs run optimised.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Thousands of live executables exhaust the process's memory maps."""
    yield
    jax.clear_caches()
