#!/usr/bin/env bash
# Make a private authority, one certificate for a cluster's members, and a Dask configuration that demands it.
#   deploy/make-certificates.sh FOLDER;  export DASK_CONFIG=FOLDER/dask.yaml
# Whoever holds member.key can run code on the cluster.
set -euo pipefail
folder=${1:?give a new folder for the certificates}
umask 077
mkdir "$folder"
cd "$folder"

key=(-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 825)
openssl req -x509 "${key[@]}" -keyout authority.key -out authority.pem -subj "/CN=dmove authority" \
    -addext "keyUsage=critical,keyCertSign" 2>/dev/null
openssl req -x509 "${key[@]}" -keyout member.key -out member.pem -subj "/CN=dmove member" \
    -CA authority.pem -CAkey authority.key -addext "basicConstraints=critical,CA:FALSE" 2>/dev/null
rm authority.key  # Nothing more is to be signed.

here=${PWD//\'/\'\'}
member="{cert: '$here/member.pem', key: '$here/member.key'}"
cat > dask.yaml <<END
distributed:
  comm:
    require-encryption: true
    default-scheme: tls
    tls:
      ca-file: '$here/authority.pem'
      scheduler: $member
      worker: $member
      client: $member
END
echo "export DASK_CONFIG=$(printf %q "$PWD/dask.yaml")"
