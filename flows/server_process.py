"""A Prefect server that ends when its standard input closes, and so never outlives its parent."""

import os
import shutil
import signal
import sys
import tempfile
import threading
import time

_GRACE_SECONDS = 10


def _end_with_parent(home: str | None) -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    if home is None:
        os.kill(os.getpid(), signal.SIGTERM)  # let it close its database
        time.sleep(_GRACE_SECONDS)
    else:
        shutil.rmtree(home, ignore_errors=True)
    os._exit(0)


def main(host: str, port: str, lifetime: str) -> None:
    home = tempfile.mkdtemp(prefix="implicitda-prefect-") if lifetime == "temporary" else None
    if home is not None:
        os.environ.update(PREFECT_HOME=home, PREFECT_SERVER_REGISTER_BLOCKS_ON_START="false")
    os.environ.setdefault("PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT", "false")
    threading.Thread(target=_end_with_parent, args=(home,), daemon=True).start()

    # Prefect reads its settings when it is imported.
    import uvicorn
    from prefect.server.api.server import create_app

    uvicorn.run(create_app(final=True), host=host, port=int(port), log_level="warning")


if __name__ == "__main__":
    main(*sys.argv[1:])
