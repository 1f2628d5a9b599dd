"""Ending with the parent. Its death frees a run's folder, so nothing may go on writing there."""

import os
import threading
import time


def end_with(parent: int) -> None:
    """End this process once the one with the id ``parent`` has ended."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
