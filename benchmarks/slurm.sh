#!/usr/bin/env bash
# Run deploy/slurm.py on a real one-node Slurm, in a network namespace of its own, since Slurm listens everywhere.
# Needs root, Debian's slurm-wlm and munge, and dmove's `slurm` extra first on PATH.
set -euo pipefail
[[ ${1:-} == inside ]] || exec unshare --net --uts --pid --fork --mount-proc "$0" inside
deploy=$(cd "$(dirname "$0")/../deploy" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT  # The processes end with the namespace.
chmod 755 "$work" && cd "$work"
hostname localhost
ip link set lo up
# Name look-ups want an address besides loopback. This one leads nowhere.
ip link add name cluster up type bridge && ip address add 10.77.0.1/24 dev cluster

mungekey --create --keyfile munge.key
munged --force --key-file munge.key --socket "$work/munge.socket" --pid-file munge.pid --log-file munge.log --seed-file munge.seed
mkdir state spool
export SLURM_CONF=$work/slurm.conf
cat > slurm.conf <<END
ClusterName=test
SlurmctldHost=localhost
SlurmUser=root
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/slurmd.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
ReturnToService=2
NodeName=localhost CPUs=2 RealMemory=4000
PartitionName=test Nodes=localhost Default=YES State=UP
END
echo CgroupPlugin=cgroup/v1 > cgroup.conf
slurmctld && slurmd

eval "$("$deploy/make-certificates.sh" certificates)"
python "$deploy/slurm.py" --interface cluster --jobs 2 --cores 1 --memory 1GB --walltime 00:10:00 &
DASK_CONFIG='' dmove demo --out demo >/dev/null
timeout 120 dmove fit rsf demo/tracks.csv --raster demo/habitat.tif --formula habitat --domain raster \
    --scheduler dmove-scheduler.json --out run.zarr >/dev/null || { tail ./*.log slurm-*.out; exit 1; }
squeue --noheader --format "Slurm job %i (%j) is %T"
diff <(dmove summary demo/run.zarr --format csv) <(dmove summary run.zarr --format csv)
echo "A run on Slurm, over TLS, gave the same summary as the local one."
