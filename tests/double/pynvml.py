"""NVML for a machine with two small GPUs, as far as Dask and dask-cuda ask."""

import os
from types import SimpleNamespace


class NVMLError(Exception):
    pass


def _constant(value):
    return lambda *_: value


def __getattr__(name):
    if name.startswith("NVMLError_"):
        return type(name, (NVMLError,), {})
    raise AttributeError(name)


NVML_DEVICE_MIG_DISABLE, NVML_DEVICE_MIG_ENABLE = range(2)
nvmlInit = _constant(None)
nvmlDeviceGetCount = _constant(2)
nvmlDeviceGetHandleByIndex = int
nvmlDeviceGetUUID = "GPU-{}".format
nvmlDeviceGetName = _constant("a test double")
nvmlDeviceGetMigMode = _constant([NVML_DEVICE_MIG_DISABLE] * 2)
nvmlDeviceGetComputeRunningProcesses = _constant([])
nvmlDeviceGetCpuAffinity = _constant([sum(1 << k for k in os.sched_getaffinity(0) if k < 64)])
nvmlDeviceGetMemoryInfo = _constant(SimpleNamespace(total=123 << 20, used=0))
nvmlDeviceGetUtilizationRates = _constant(SimpleNamespace(gpu=0))
