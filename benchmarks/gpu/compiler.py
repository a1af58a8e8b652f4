"""XLA's CUDA compiler, aimed at a description of an A100. It needs no device."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

# XLA's `GpuTargetConfigProto`, with NVIDIA's published figures for an A100 of 40 GB.
_A100 = """
platform_name: "CUDA"
device_description_str: "A100"
dnn_version_info { major: 9 minor: 8 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108
  fpus_per_core: 64
  clock_rate_ghz: 1.41
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  l2_cache_size: 41943040
  device_memory_size: 42331013120
  memory_bandwidth: 1555200000000
}
"""
# Products then go to cuBLAS. Triton's would have to be timed on a device first.
_OPTIONS = {"xla_gpu_enable_triton_gemm": False}
AXIS = "devices"


@functools.cache
def _devices() -> list:
    return topologies.get_topology_desc(
        platform="cuda", target_config=_A100, topology="1x1x4"
    ).devices


def lower_for_gpu(function: Callable[..., Any], arguments: tuple, devices: int = 1) -> Any:
    """`function` with every argument traced. Several devices split each one's first axis."""
    mesh = Mesh(np.array(_devices()[:devices]), (AXIS,))

    def placed(array: Any) -> jax.ShapeDtypeStruct:
        spec = PartitionSpec(AXIS) if devices > 1 and array.ndim else PartitionSpec()
        return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=NamedSharding(mesh, spec))

    return jax.jit(function).lower(*jax.tree.map(placed, arguments))


def compile_for_gpu(function: Callable[..., Any], arguments: tuple, devices: int = 1) -> Any:
    return lower_for_gpu(function, arguments, devices).compile(_OPTIONS)
