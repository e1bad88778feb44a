import os
import tempfile

import jax

jax.config.update("jax_enable_x64", True)
# Compilation is most of the suite's time, and many tests need the same programs.
cache = os.environ.get("SOCJAX_TEST_CACHE", os.path.join(tempfile.gettempdir(), "socjax-tests"))
jax.config.update("jax_compilation_cache_dir", cache)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)
