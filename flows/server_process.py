"""A Prefect server that ends when its standard input closes, and so never outlives its parent."""

import os
import shutil
import signal
import sys
import tempfile
import threading
import time
from pathlib import Path

from implicitda.flows.environment import collect_garbage_seldom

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


def create_tables(home: str) -> bool:
    """An empty database in `home`, made in a tenth of the time that Prefect's migrations take.

    Prefect makes no promise about its tables, so on any trouble this leaves the work to it.
    """
    file = Path(home) / "prefect.db"
    try:
        from prefect.server.database.orm_models import Base
        from prefect.settings import PREFECT_API_DATABASE_CONNECTION_URL
        from sqlalchemy import create_engine
        from sqlalchemy.schema import CreateIndex, CreateTable

        if not PREFECT_API_DATABASE_CONNECTION_URL.value().endswith(str(file)):
            return False  # the user's own
        engine = create_engine(f"sqlite:///{file}")
        with engine.begin() as connection:
            connection.exec_driver_sql("PRAGMA synchronous = OFF")
            for table in Base.metadata.tables.values():
                connection.execute(CreateTable(table))
                for index in table.indexes:
                    connection.execute(CreateIndex(index, if_not_exists=True))
        engine.dispose()
    except Exception:
        file.unlink(missing_ok=True)
        return False
    return True


def main(host: str, port: str, lifetime: str) -> None:
    home = tempfile.mkdtemp(prefix="implicitda-prefect-") if lifetime == "temporary" else None
    if home is not None:
        os.environ.update(PREFECT_HOME=home, PREFECT_SERVER_REGISTER_BLOCKS_ON_START="false")
    os.environ.setdefault("PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT", "false")
    threading.Thread(target=_end_with_parent, args=(home,), daemon=True).start()

    collect_garbage_seldom()
    # Prefect reads its settings when it is imported.
    import uvicorn
    from prefect.server.api.server import create_app
    from prefect.settings import PREFECT_API_DATABASE_MIGRATE_ON_START, temporary_settings

    is_ready = home is not None and create_tables(home)
    with temporary_settings({PREFECT_API_DATABASE_MIGRATE_ON_START: False} if is_ready else {}):
        uvicorn.run(create_app(final=True), host=host, port=int(port), log_level="warning")


if __name__ == "__main__":
    main(*sys.argv[1:])
