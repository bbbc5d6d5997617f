"""A Prefect server that ends when its standard input closes, and so never outlives its parent."""

import os
import shutil
import signal
import sys
import tempfile
import threading
import time

from implicitda.flows.environment import collect_garbage_seldom
from implicitda.flows.origins import SameOrigin

_GRACE_SECONDS = 10
_DATABASE_URL = ("PREFECT_SERVER_DATABASE_CONNECTION_URL", "PREFECT_API_DATABASE_CONNECTION_URL")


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
        # Only the database is temporary. Prefect's home also holds the profile, with its password.
        if not any(name in os.environ for name in _DATABASE_URL):
            os.environ[_DATABASE_URL[0]] = f"sqlite+aiosqlite:///{home}/prefect.db"
        os.environ["PREFECT_SERVER_REGISTER_BLOCKS_ON_START"] = "false"
    os.environ.setdefault("PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT", "false")
    threading.Thread(target=_end_with_parent, args=(home,), daemon=True).start()

    collect_garbage_seldom()
    # Prefect reads its settings when it is imported.
    import uvicorn
    from prefect.server.api.server import create_app
    from prefect.settings import get_current_settings

    allowed = get_current_settings().server.api.cors_allowed_origins.split(",")
    application = SameOrigin(create_app(final=True), host, allowed)
    uvicorn.run(application, host=host, port=int(port), log_level="warning")


if __name__ == "__main__":
    main(*sys.argv[1:])
