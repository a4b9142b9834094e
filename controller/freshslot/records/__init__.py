"""Record files: writing them during a run, and reading them afterwards."""
