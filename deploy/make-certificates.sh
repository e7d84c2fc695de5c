#!/usr/bin/env bash
# Make a private authority, one certificate for a cluster's members, and a Dask configuration that demands it.
#   deploy/make-certificates.sh FOLDER;  export DASK_CONFIG=FOLDER/dask.yaml
# Whoever holds member.key can run code on the cluster.
set -euo pipefail
folder=${1:?give a new folder for the certificates}
umask 077
mkdir "$folder"
cd "$folder"

# Only options that OpenSSL 1.1 and macOS's LibreSSL have too. Its chatter is shown if it fails.
ssl() {
    local said
    said=$(openssl "$@" 2>&1) || { printf 'openssl %s failed:\n%s\n' "$1" "$said" >&2; exit 1; }
}
# Nothing more is to be signed.
trap 'rm -f authority.key authority.srl member.csr openssl.cnf' EXIT
cat > openssl.cnf <<END
[req]
distinguished_name = name
[name]
[authority]
basicConstraints = critical,CA:TRUE
keyUsage = critical,keyCertSign
subjectKeyIdentifier = hash
[member]
basicConstraints = critical,CA:FALSE
subjectKeyIdentifier = hash
authorityKeyIdentifier = keyid
END
request=(req -config openssl.cnf -newkey rsa:3072 -nodes -sha256)
ssl "${request[@]}" -x509 -days 825 -extensions authority -keyout authority.key -out authority.pem -subj "/CN=dmove authority"
ssl "${request[@]}" -keyout member.key -out member.csr -subj "/CN=dmove member"
ssl x509 -req -sha256 -days 825 -in member.csr -out member.pem -CA authority.pem -CAkey authority.key -CAcreateserial \
    -extfile openssl.cnf -extensions member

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
