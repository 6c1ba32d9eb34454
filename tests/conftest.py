import gc
import os
from pathlib import Path

import jax
import pytest

# Nearly all of the suite's time is compilation. Subprocesses inherit these.
FLAGS = "--xla_disable_hlo_passes=tree_reduction_rewriter"
if jax.__version_info__ < (0, 11):  # later releases abort on this flag
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
if not os.environ.get("AIRIG_TEST_OPTIMISED"):  # as users compile
    os.environ.setdefault("XLA_FLAGS", FLAGS)
    jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
gc.set_threshold(100_000)  # tracing makes many objects, and each full collection visits them all


@pytest.fixture
def data_folder():
    """The public data sets, which are not part of the project."""
    if "AIRIG_DATA" not in os.environ:
        pytest.skip("set AIRIG_DATA to the folder of public data sets")
    return Path(os.environ["AIRIG_DATA"])


@pytest.fixture
def compilations():
    """A list that gains an entry whenever JAX lowers or compiles a program."""
    events = []

    def listen(event, duration, **_):
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def forced(monkeypatch):
    """Sets constants, which the compiled programs of other tests must not share."""
    from airig_jax._tracing import programs

    programs._shelf.cache_clear()
    yield monkeypatch.setattr
    programs._shelf.cache_clear()


@pytest.fixture(scope="module")
def with_working_sets():
    """Even for problems that are too quick to be worth them."""
    from airig_jax._solve import constants
    from airig_jax._tracing import programs

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(constants, "WORTH_A_FOLD", 0)
        patch.setattr(constants, "SMOOTH_FROM", 0)
        programs._shelf.cache_clear()
        yield
    programs._shelf.cache_clear()
