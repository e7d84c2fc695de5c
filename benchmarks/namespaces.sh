#!/usr/bin/env bash
# Client, scheduler, two workers and an S3 store, each in a network namespace of its own, and a private folder.
# Needs root, iproute2, and dmove's `test` extra first on PATH. The network touches no other.
set -euo pipefail
work=$(mktemp -d -p /var/tmp) name=dmove$$ hosts=(store scheduler worker1 worker2 client)
finish() {
    for host in switch "${hosts[@]}"; do
        ip netns pids "$name-$host" | xargs -r kill -9 || true
        ip netns delete "$name-$host"
    done
    rm -r "$work"
}
trap finish EXIT

ip netns add "$name-switch"
ip -n "$name-switch" link add name switch up type bridge
for place in "${!hosts[@]}"; do
    host=${hosts[$place]}
    ip netns add "$name-$host"
    ip -n "$name-switch" link add name "$host" up master switch type veth peer name eth0 netns "$name-$host"
    ip -n "$name-$host" address add "10.77.0.$((place + 1))/24" dev eth0
    ip -n "$name-$host" link set eth0 up
    ip -n "$name-$host" link set lo up
done

export AWS_ENDPOINT_URL=http://10.77.0.1:9000 AWS_ACCESS_KEY_ID=test AWS_SECRET_ACCESS_KEY=test
export AWS_DEFAULT_REGION=us-east-1 AWS_EC2_METADATA_DISABLED=true
mkdir "$work/private"
# Each host sees its own, empty folder at the same path, so no file can pass but by the network.
on() {
    mkdir -p "$work/$1"
    # shellcheck disable=SC2016
    ip netns exec "$name-$1" sh -c 'mount --bind "$0" "$1" && cd "$1" && shift && exec "$@"' "$work/$1" "$work/private" "${@:2}"
}
quiet=(--interface eth0 --no-dashboard --dashboard-address 127.0.0.1:0)
on store python -m moto.server -H 10.77.0.1 -p 9000 >"$work/store.log" 2>&1 &
on scheduler dask scheduler "${quiet[@]}" >"$work/scheduler.log" 2>&1 &
for worker in worker1 worker2; do
    on $worker dask worker tcp://10.77.0.2:8786 --nthreads 1 --no-nanny "${quiet[@]}" >"$work/$worker.log" 2>&1 &
done
disown -a

on client dmove demo --out demo >/dev/null
on client python -c "import s3fs; s3fs.S3FileSystem().mkdir('bucket')"
fit=(dmove fit rsf demo/tracks.csv --raster demo/habitat.tif --formula habitat --domain raster --scheduler tcp://10.77.0.2:8786)
if on client "${fit[@]}" --out local.zarr 2>"$work/refusal"; then exit 1; fi
grep "cannot see" "$work/refusal"
on client "${fit[@]}" --out s3://bucket/run.zarr --detach
for _ in $(seq 60); do
    [[ $(on worker1 dmove status s3://bucket/run.zarr) == finished* ]] && break
done
diff <(on client dmove summary demo/run.zarr --format csv) <(on scheduler dmove summary s3://bucket/run.zarr --format csv)
echo "A detached run across five hosts gave the same summary as the local one."
