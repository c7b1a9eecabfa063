"""Stands in for a batch system's commands: `stand_in_batch.py FOLDER SYSTEM COMMAND ARG...`.

A job is its script, run by bash. FOLDER holds ID.sh, and ID.pid until the job is cancelled.
"""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

SUBMITTED = {
    "slurm": "Submitted batch job {}",
    "pbs": "{}.server",
    "sge": 'Your job {} ("sensdask") has been submitted',
    "lsf": "Job <{}> is submitted to default queue <normal>.",
}
RUNNING = {
    "slurm": "{} R None",
    "pbs": "{}.server  me  workq  sensdask  4321  1  8  4gb  01:00 R 00:00",
    "sge": "  {} 0.55500 sensdask   me    r     01/02/2026 10:00:00 all.q@node1   8",
    "lsf": "{}  me  RUN   normal  login1  8*node1  sensdask  Jan  2 10:00",
}


def submit(folder, system, arguments):
    if (folder / "refusal").exists():
        sys.exit((folder / "refusal").read_text())
    text = Path(arguments[0]).read_text() if arguments else sys.stdin.read()
    job_id = 500 + len(list(folder.glob("*.sh")))
    (folder / f"{job_id}.sh").write_text(text)
    logs = Path(re.search(r" -e (\S*/)", text)[1])
    with open(logs / f"sensdask-{job_id}.err", "w") as log:
        script = f"bash {job_id}.sh; touch {job_id}.ended"
        job = subprocess.Popen(
            script, shell=True, cwd=folder, stdout=log, stderr=log, start_new_session=True
        )
    (folder / f"{job_id}.pid").write_text(str(job.pid))
    print(SUBMITTED[system].format(job_id))


def main(folder, system, command, *arguments):
    folder = Path(folder)
    if command in ("sbatch", "qsub", "bsub"):
        submit(folder, system, arguments)
        return
    for file in folder.glob("*.pid"):
        ended = file.with_suffix(".ended").exists()
        if command in ("squeue", "qstat", "bjobs"):
            print("" if ended else RUNNING[system].format(file.stem))
        elif file.stem in arguments:
            if not ended:
                with suppress(ProcessLookupError):
                    os.killpg(int(file.read_text()), signal.SIGKILL)
            file.unlink()


if __name__ == "__main__":
    main(*sys.argv[1:])
