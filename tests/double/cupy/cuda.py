"""Two devices, of which each thread starts on the first."""

import threading

_thread = threading.local()
_MEMORY = 123 << 20
_synchronised = []


class Device:
    def __init__(self, device=None):
        self.id = getattr(_thread, "id", 0) if device is None else device

    mem_info = property(lambda self: (_MEMORY, _MEMORY))

    def __eq__(self, other):
        return self.id == other.id

    def __enter__(self):
        vars(_thread).setdefault("stack", []).append(Device())
        return self.use()

    def __exit__(self, *_):
        _thread.stack.pop().use()

    def use(self):
        _thread.id = self.id
        return self


class Stream:
    def synchronize(self):
        _synchronised.append(Device().id)


def get_current_stream(device_id=-1):
    return Stream()


class runtime:
    class CUDARuntimeError(RuntimeError):
        pass

    def getDeviceProperties(device):
        return {"name": b"a test double", "totalGlobalMem": _MEMORY}

    def getDeviceCount():
        return 2

    def driverGetVersion():
        return 0

    def runtimeGetVersion():
        return 0
