"""As much of NVIDIA's management library as dask-cuda asks for, on a machine with two GPUs that nothing uses."""

from types import SimpleNamespace


class NVMLError(Exception):
    pass


_ANSWERS = {
    "nvmlInit": None,
    "nvmlSystemGetDriverVersion": "580.0",
    "nvmlDeviceGetCount": 2,
    "nvmlDeviceGetName": "mock",
    "nvmlDeviceGetMemoryInfo": SimpleNamespace(total=16 << 30, used=0),
    "nvmlDeviceGetUtilizationRates": SimpleNamespace(gpu=0),
    "nvmlDeviceGetMigMode": (0, 0),
    "nvmlDeviceIsMigDeviceHandle": False,
    "nvmlDeviceGetComputeRunningProcesses": [],
    "nvmlDeviceGetComputeRunningProcesses_v2": [],
    "nvmlDeviceGetCpuAffinity": [(1 << 64) - 1],
}
NVML_DEVICE_MIG_DISABLE, NVML_DEVICE_MIG_ENABLE = 0, 1
nvmlDeviceGetHandleByIndex = nvmlDeviceGetIndex = int
nvmlDeviceGetUUID = "GPU-{}".format


def __getattr__(name):
    if name.startswith("NVMLError_"):
        return NVMLError
    if name not in _ANSWERS:
        raise AttributeError(name)
    return lambda *_: _ANSWERS[name]
