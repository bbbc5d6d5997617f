"""Settings that must be in the environment before Prefect or numpy is imported."""

import os

NO_ANALYTICS = {"DO_NOT_TRACK": "1", "PREFECT_SERVER_ANALYTICS_ENABLED": "false"}
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
# Prefect's logs still reach its UI. The terminal has the progress bar and our own messages.
QUIET_PREFECT = {"PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL"}


def set_defaults(*settings: dict[str, str]) -> None:
    """Whatever the user has set wins."""
    for each in settings:
        for name, value in each.items():
            os.environ.setdefault(name, value)
