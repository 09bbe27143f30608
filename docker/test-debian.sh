#!/bin/sh
# Runs the tests on Debian 13's packages (dolfinx 0.9, Open MPI), in a chroot. It needs root, and
# no Docker. The arguments go to pytest, with paths relative to the top of the checkout.
#
#   DEBIAN_TREE  the Debian tree; mmdebstrap makes it if it does not exist, and it is kept
#   RANKS        runs the tests under mpiexec if more than 1
#
# The tests run on a copy of the checkout as it stands, and every mount ends with the script.
set -eu
root=$(CDPATH='' cd -- "$(dirname -- "$0")/.." && pwd)
tree=$(realpath -m -- "${DEBIAN_TREE:-/var/cache/pgd-fenicsx/debian13}")
ranks=${RANKS:-1}
copy=/opt/pgd-fenicsx
packages="python3-dolfinx python3-dolfinx-real python3-scipy python3-pytest python3-venv
    python3-pip python3-dev gcc ca-certificates libegl1 libgl1 libgl1-mesa-dri"

fail() { echo "test-debian: $*" >&2; exit 1; }

inside() {
    env -i PATH=/usr/sbin:/usr/bin HOME=/root LANG=C.UTF-8 TERM="${TERM:-dumb}" \
        DEBIAN_FRONTEND=noninteractive ${PIP_CERT:+PIP_CERT=/run/pip-cert.pem} \
        OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
        OMPI_MCA_btl=^tcp PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe \
        "$(command -v chroot)" "$tree" "$@"
}

[ "$(id -u)" = 0 ] || fail "chroot needs root."
[ "$tree" != / ] || fail "DEBIAN_TREE must be a folder of its own."

# In its own namespaces, the script leaves neither a mount nor a process behind.
if [ $$ != 1 ]; then
    if [ ! -e "$tree" ]; then
        command -v mmdebstrap >/dev/null || fail "install mmdebstrap, or set DEBIAN_TREE to a tree."
        mkdir -p "$(dirname "$tree")"
        unshare --mount mmdebstrap --variant=apt --include="$packages" trixie "$tree"
    fi
    grep -qs '^13\.' "$tree/etc/debian_version" || fail "$tree is not a Debian 13 tree."
    flock --nonblock --conflict-exit-code 99 "$tree" \
        unshare --mount --pid --kill-child sh "$0" "$@" && exit || status=$?
    [ "$status" != 99 ] || fail "another run is using $tree."
    exit "$status"
fi
trap 'exit 130' INT TERM

mount -t proc proc "$tree/proc"
mount --rbind /dev "$tree/dev"
mount --rbind /sys "$tree/sys"
mount -t tmpfs tmpfs "$tree/run"
mount -t tmpfs tmpfs "$tree/tmp"
cp --remove-destination /etc/resolv.conf /etc/hosts "$tree/etc/"
[ -z "${PIP_CERT:-}" ] || cp "$PIP_CERT" "$tree/run/pip-cert.pem"

# shellcheck disable=SC2086
if ! inside dpkg --status $packages >/dev/null 2>&1; then
    inside apt-get update -qq
    inside apt-get install -y -qq --no-install-recommends $packages >/dev/null
fi

mkdir -p "$tree$copy"
find "$tree$copy" -mindepth 1 -maxdepth 1 ! -name .venv -exec rm -rf {} +
tar -C "$root" -c --exclude-from="$root/.dockerignore" . | tar -C "$tree$copy" -x

run() { inside env --chdir="$copy" PYTHON=/usr/bin/python3 ./run "$@"; }
run python -c 'import dolfinx; print("dolfinx", dolfinx.__version__, "from", dolfinx.__path__[0])'
if [ "$ranks" = 1 ]; then
    run pytest "$@"
else
    run mpiexec -n "$ranks" python -m pytest -p no:cacheprovider "$@"
fi
