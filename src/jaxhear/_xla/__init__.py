"""Every workaround for the XLA compiler. Each gives the result of its equivalent in `plain`.

They lean on parts of JAX that may change, so they are imported only on a version that has been
tried, and any other gets a warning. The environment variable JAXHEAR_PLAIN=1 turns them off on any
version. `threads` keeps a program from hanging, and is always in use.
"""

import os
import warnings

import jax

TRIED_VERSIONS = ((0, 10), (0, 11), (0, 12))
PLAIN = os.environ.get("JAXHEAR_PLAIN", "") not in ("", "0")

if PLAIN or jax.__version_info__[:2] not in TRIED_VERSIONS:
    from jaxhear._xla.plain import correlate, few_kernels, fused_scan, hoisted

    if not PLAIN:
        warnings.warn(
            f"jaxhear has not been tried on JAX {jax.__version__}, so it leaves out its compiler "
            "workarounds and may be several times slower on a CPU. Upgrade jaxhear, or install JAX "
            f"{'.'.join(map(str, TRIED_VERSIONS[-1]))}.",
            stacklevel=2,
        )
else:
    from jaxhear._xla.correlation import correlate
    from jaxhear._xla.fusing import few_kernels, fused_scan
    from jaxhear._xla.hoisting import hoisted

__all__ = ["PLAIN", "correlate", "few_kernels", "fused_scan", "hoisted"]
