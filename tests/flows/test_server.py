import os
import subprocess
import sys

from implicitda.flows import server


def test_queues_are_drained_and_a_missing_one_is_passed_over(monkeypatch):
    drained = []
    for name in server._QUEUES:
        monkeypatch.setattr(server.resolve_name(name), "drain_all", lambda **_: drained.append(1))
    gone = ("prefect.no_such_module:Worker", "prefect.events:NoSuchWorker")
    monkeypatch.setattr(server, "_QUEUES", gone + server._QUEUES)
    server._drain_queues()
    assert len(drained) == 2


DATABASES = """
import asyncio, sqlite3, sys
from pathlib import Path
from prefect.server.database import provide_database_interface
from implicitda.flows.server_process import create_tables

def columns(file):
    query = (
        "select t.name, c.name from sqlite_master t, pragma_table_info(t.name) c "
        "where t.type = 'table' and t.name not like '%fts%' and t.name != 'alembic_version'"
    )
    return set(sqlite3.connect(file).execute(query))

home = Path(sys.argv[1])
assert not create_tables(str(home / "elsewhere"))
assert create_tables(str(home))
made = columns((home / "prefect.db").rename(home / "made.db"))
asyncio.run(provide_database_interface().create_db())
assert {("flow_run", "id"), ("artifact", "data")} <= made <= columns(home / "prefect.db")
"""


def test_temporary_database_has_only_columns_that_migrations_give(tmp_path):
    environment = os.environ | {"PREFECT_HOME": str(tmp_path)}
    subprocess.run([sys.executable, "-c", DATABASES, tmp_path], env=environment, check=True)
