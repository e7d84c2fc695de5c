"""Run a Dask cluster for dmove on Slurm, until interrupted. Start it on a login node, under tmux or nohup.

    export DASK_CONFIG=certificates/dask.yaml      # from make-certificates.sh
    python deploy/slurm.py --interface ib0 --queue normal --jobs 20
    dmove fit ... --scheduler dmove-scheduler.json --detach

Jobs are submitted while there is work, and end when there is none.
"""

import argparse
import contextlib
import ipaddress
import signal
import sys
import threading

import dask
from dask_jobqueue import SLURMCluster
from distributed import Security
from distributed.utils import get_ip_interface


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--interface", required=True, help="The private network of the login and compute nodes.")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--jobs", type=int, default=10, help="At most this many at once.")
    parser.add_argument("--cores", type=int, default=4, help="For each job; each core is one worker.")
    parser.add_argument("--memory", default="8GB", help="For each job.")
    parser.add_argument("--walltime", default="04:00:00")
    parser.add_argument("--scheduler-file", default="dmove-scheduler.json")
    options = parser.parse_args()

    # A scheduler runs any code that reaches it, and other people use this network.
    if not dask.config.get("distributed.comm.require-encryption"):
        parser.error("TLS is not set up. Run deploy/make-certificates.sh, and export DASK_CONFIG as it says.")
    try:
        host = get_ip_interface(options.interface)
    except ValueError as error:
        parser.error(str(error))
    if not ipaddress.ip_address(host).is_private:
        parser.error(f"{options.interface} has the public address {host}. Choose the cluster's internal network.")

    stop = threading.Event()
    for each in (signal.SIGINT, signal.SIGTERM):
        signal.signal(each, lambda *_: stop.set())
    scheduler = {"scheduler_file": options.scheduler_file, "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    cluster = SLURMCluster(
        queue=options.queue,
        account=options.account,
        cores=options.cores,
        processes=options.cores,
        memory=options.memory,
        walltime=options.walltime,
        interface=options.interface,
        protocol="tls://",
        security=Security(),
        job_name="dmove",
        scheduler_options=scheduler,
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    with contextlib.closing(cluster):
        # A detached run needs a worker at all times, so idle ones are given a minute before they go.
        cluster.adapt(maximum_jobs=options.jobs, interval="2s", wait_count=30)
        print(f"Ready: give dmove --scheduler {options.scheduler_file}", file=sys.stderr)
        stop.wait()


if __name__ == "__main__":
    main()
