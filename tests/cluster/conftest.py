import os
import subprocess

import pytest

from tests.helpers import wait_for

SLURM_CONF = """
ClusterName=test
SlurmctldHost=localhost
SlurmUser=root
AuthType=auth/none
CredType=cred/none
AuthInfo=cred_expire=5
StateSaveLocation={0}/state
SlurmdSpoolDir={0}/spool-%n
TmpFS={0}/spool-%n
SlurmctldPidFile={0}/controller.pid
SlurmdPidFile={0}/%n.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1
NodeName=n1 NodeHostname=localhost Port=17001 CPUs=16 RealMemory=4000
NodeName=n2 NodeHostname=localhost Port=17002 CPUs=16 RealMemory=4000
PartitionName=all Nodes=ALL Default=YES
"""


@pytest.fixture(scope="session", autouse=True)
def isolated():
    if not os.environ.get("RARE_HPC_TEST_NAMESPACES"):
        pytest.skip("run these through `make test-cluster`, which isolates them")


@pytest.fixture(scope="session")
def slurm(isolated, tmp_path_factory):
    """Calls a Slurm command on a throw-away cluster of two nodes."""
    folder = tmp_path_factory.mktemp("slurm")
    (folder / "slurm.conf").write_text(SLURM_CONF.format(folder))
    for name in ("state", "spool-n1", "spool-n2"):
        (folder / name).mkdir()
    environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}

    def call(*args, env=None, **options):
        merged = environment | (env or {})
        return subprocess.run(
            args, env=merged, capture_output=True, text=True, timeout=120, **options
        )

    commands = [["slurmctld", "-D", "-c"], *(["slurmd", "-D", "-N", n] for n in ("n1", "n2"))]
    with (folder / "daemons.log").open("w") as log:
        daemons = [subprocess.Popen(c, env=environment, stdout=log, stderr=log) for c in commands]
    try:
        wait_for(lambda: call("sinfo", "-h", "-o", "%t %D").stdout == "idle 2\n", 60, 0.3)
        yield call
    finally:
        call("scancel", "--partition=all")
        for daemon in daemons:
            daemon.kill()  # a polite slurmd waits for ever on a hung step
            daemon.wait()
