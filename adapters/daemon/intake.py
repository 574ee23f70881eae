"""The bounded queues between the network threads and the control loop."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Inbox(Generic[Item]):
    """Filled by one thread and emptied by another. When it is full the oldest item goes, and is counted."""

    def __init__(self, max_items: int, max_bytes: int, wake: Callable[[], None] | None = None) -> None:
        self._max_items, self._max_bytes, self._wake = max_items, max_bytes, wake
        self._items: deque[tuple[Item, int]] = deque()
        self._bytes = self._shed = 0
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._items)

    def put(self, item: Item, size: int = 0) -> None:
        with self._lock:
            was_empty = not self._items
            self._items.append((item, size))
            self._bytes += size
            while len(self._items) > self._max_items or self._bytes > self._max_bytes:
                self._bytes -= self._items.popleft()[1]
                self._shed += 1
        # Waking the loop costs more than a message does, so it is done once for each batch.
        if was_empty and self._wake:
            self._wake()

    def take(self, most: int | None = None) -> tuple[list[Item], int]:
        """The oldest items, and how many have been shed since the last call."""
        with self._lock:
            taken = [self._items.popleft() for _ in range(min(len(self._items), most or self._max_items))]
            self._bytes -= sum(size for _, size in taken)
            shed, self._shed = self._shed, 0
        return [item for item, _ in taken], shed
