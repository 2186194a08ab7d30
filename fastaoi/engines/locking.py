"""Work that a solution extends on demand is guarded by a lock, which must not stop it from being pickled."""

import threading


class Lock:
    """A re-entrant lock whose copies are new locks."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *error: object) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Lock, ()
