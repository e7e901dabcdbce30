"""Run a script in new processes, for tests marked `serial`."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
# Without these, Open MPI refuses to run as root, as in a container, or on more ranks than cores.
MPI_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def command(*arguments, ranks=1):
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = [shutil.which("mpirun", path=search), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def run(*arguments, ranks=1, cwd=None, env=None, check=True, timeout=200):
    """Run Python with these arguments, and return the finished process."""
    process = subprocess.run(
        command(*arguments, ranks=ranks),
        cwd=cwd,
        env={**os.environ, **MPI_SETTINGS, "MPIEXEC_TIMEOUT": str(timeout), **(env or {})},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout + 10,
    )
    report = f"exit code {process.returncode}\n{process.stdout}{process.stderr}"
    assert not check or process.returncode == 0, report
    return process
