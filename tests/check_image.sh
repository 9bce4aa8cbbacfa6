#!/bin/bash
# Builds docker/Dockerfile with buildah, and uses the image as its own user. Needs root, buildah and mmdebstrap.
# It needs no engine and no registry: Debian with the same Python stands in for each base image.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d -p /var/tmp)
trap 'rm -rf --one-file-system "$work"' EXIT
chmod 755 "$work"
export BUILDAH_ISOLATION=chroot
buildah=(buildah --root "$work/store" --runroot "$work/run" --storage-driver vfs)

# The arguments are the image's tag and its packages. It trusts what this machine trusts, so pip finds the same index.
stand_in() {
    mmdebstrap --quiet --variant essential --include "$2" trixie "$work/$1.tar"
    local container certificates=/etc/ssl/certs/ca-certificates.crt
    container=$("${buildah[@]}" from scratch)
    "${buildah[@]}" add --quiet "$container" "$work/$1.tar" /
    "${buildah[@]}" copy --quiet "$container" $certificates $certificates
    "${buildah[@]}" config --env PATH=/usr/sbin:/usr/bin --env PIP_CERT=$certificates "$container"
    "${buildah[@]}" commit --quiet --rm "$container" "docker.io/library/python:$1" >/dev/null
}
stand_in 3.13-slim python-is-python3,passwd,libstdc++6
stand_in 3.13 python-is-python3,python3-venv,python3-dev,gcc,libc6-dev
"${buildah[@]}" bud --pull-never --file "$root/docker/Dockerfile" --tag xorcast "$root" >"$work/log" 2>&1 || {
    cat "$work/log"
    exit 1
}

commands='
set -eu
[ "$(id -un)" = xorcast ]
for compiler in cc gcc clang; do
    if command -v $compiler; then exit 1; fi
done
xorcast --version
xorcast demo
xorcast station /usr/lib/python3.13 --once &
xorcast doctor 127.0.0.1 | grep "^ok *build"
xorcast client 127.0.0.1 --into copy
wait $!
diff --recursive --no-dereference /usr/lib/python3.13 copy
'
container=$("${buildah[@]}" from --pull-never localhost/xorcast)
unshare --net sh -c 'ip link set lo up && exec "$@"' isolated "${buildah[@]}" run "$container" -- sh -c "$commands"
echo "The image works."
