from implicitda.flows import server


def test_queues_are_drained_and_a_missing_one_is_passed_over(monkeypatch):
    drained = []
    for name in server._QUEUES:
        monkeypatch.setattr(server.resolve_name(name), "drain_all", lambda **_: drained.append(1))
    gone = ("prefect.no_such_module:Worker", "prefect.events:NoSuchWorker")
    monkeypatch.setattr(server, "_QUEUES", gone + server._QUEUES)
    server._drain_queues()
    assert len(drained) == 2
