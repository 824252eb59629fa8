# What the test scripts share. They source it from the checkout's root.

# Where they keep what they install, so that a second run is quick.
build=$(realpath -m "${PDC_FILTER_BUILD:-build}")

apt_get() {
    command -v apt-get >/dev/null || { echo "This needs Debian's apt-get $*; or put those programs on PATH" >&2; exit 1; }
    local as_root=(env DEBIAN_FRONTEND=noninteractive)
    [ "$(id -u)" = 0 ] || as_root=(sudo "${as_root[@]}")
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" apt-get -y -qq --no-install-recommends "$@" >/dev/null
}

# need_programs PROGRAM:PACKAGE[,PACKAGE] ...
need_programs() {
    local entry packages missing=()
    for entry; do
        IFS=, read -ra packages <<<"${entry#*:}"
        command -v "${entry%%:*}" >/dev/null || missing+=("${packages[@]}")
    done
    [ ${#missing[@]} = 0 ] || apt_get install "${missing[@]}"
}

# Puts every program that the tests run on PATH. No service is started.
need_test_programs() {
    need_programs tshark:tshark chromium:chromium systemd-analyze:systemd
    export PATH="$PATH:$build/bin"
    command -v promtool >/dev/null && return
    # Installing Debian's prometheus would start a server, so promtool alone is taken out of the package.
    mkdir -p "$build/bin"
    (
        cd "$(mktemp -d)"
        trap 'rm -rf "$PWD"' EXIT
        chmod 777 . # apt downloads as a user of its own
        apt_get download prometheus
        dpkg-deb --fsys-tarfile prometheus_*.deb | tar -x ./usr/bin/promtool
        install usr/bin/promtool "$build/bin/"
    )
}

# conda_python FOLDER SPEC [OPTION ...]
conda_python() {
    [ -d "$1/conda-meta" ] && return
    command -v micromamba >/dev/null || { echo "This needs micromamba on PATH, to get Python" >&2; exit 1; }
    micromamba create --yes --quiet --override-channels --channel conda-forge --prefix "$@" >/dev/null
}

# copy_checkout FOLDER: the files as they are now, with none of the checkout's compiled kernels. The copy's own stay.
copy_checkout() {
    mkdir -p "$1"
    find "$1" -type f ! -name 'kernels-*.bin' -delete
    find "$1" -mindepth 1 -type d -empty -delete
    git ls-files -z --cached --others --exclude-standard | tar -c --null --ignore-failed-read -T - | tar -x -C "$1"
}

# requirements GROUP ...: one a line, from pyproject.toml. A group is "build", "run" or the name of an extra.
requirements() {
    "$python" - "$@" <<'PYTHON'
import sys
import tomllib

with open("pyproject.toml", "rb") as file:
    toml = tomllib.load(file)
groups = {"build": toml["build-system"]["requires"], "run": toml["project"]["dependencies"]}
groups |= toml["project"]["optional-dependencies"]
print("\n".join(line for name in sys.argv[1:] for line in groups[name] if not line.startswith("pdc-filter")))
PYTHON
}
