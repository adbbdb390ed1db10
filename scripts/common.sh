# shellcheck shell=bash
# Sourced by the scripts that build, test and measure.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# What is slow to make lives outside the checkout, so that a fresh clone reuses it.
cache=${XDG_CACHE_HOME:-$HOME/.cache}/arrowmill
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$cache/target}
[[ $CARGO_TARGET_DIR == /* ]] || CARGO_TARGET_DIR=$PWD/$CARGO_TARGET_DIR

step() {
  printf '\n== %s\n' "$*" >&2
}

die() {
  printf 'error: %s\n' "$*" >&2
  exit 1
}

# apt_install PACKAGE ADVICE: installs a Debian package, or stops with the advice where it cannot.
apt_install() {
  local as_root=()
  command -v apt-get >/dev/null || die "$2"
  if ((EUID != 0)); then
    command -v sudo >/dev/null || die "$2"
    as_root=(sudo)
  fi
  step "Installing $1"
  # One source that is out of reach fails the update, and the package may be in another.
  [[ -n ${apt_is_updated:-} ]] || "${as_root[@]}" apt-get update -qq || true
  apt_is_updated=1
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -qq --no-install-recommends "$1" || die "$2"
}

# Some dependencies hold C. None needs C++, CMake or protoc.
need_compilers() {
  command -v cargo >/dev/null || die "install Rust, 1.95 or later, and put cargo on the PATH"
  command -v cc >/dev/null || apt_install build-essential "install a C compiler as cc"
}

need_firebird() {
  [[ -x /usr/sbin/firebird ]] || apt_install firebird3.0-server "install the Firebird 3 server"
  command -v isql-fb >/dev/null || apt_install firebird3.0-utils "install Firebird's isql-fb"
}

need_postgres() {
  command -v initdb >/dev/null || compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null ||
    apt_install postgresql "install the PostgreSQL server, 13 or later, and put its initdb on the PATH"
}

need_mariadb() {
  PATH=$PATH:/usr/sbin command -v mariadbd >/dev/null ||
    apt_install mariadb-server "install the MariaDB server, 10.11 or later"
}

need_mosquitto() {
  PATH=$PATH:/usr/sbin:/usr/local/sbin command -v mosquitto >/dev/null ||
    apt_install mosquitto "install the mosquitto broker, 2.0 or later"
  command -v mosquitto_pub >/dev/null || apt_install mosquitto-clients "install mosquitto_pub"
}

# Microsoft's emulator of Azure's blob storage, anew if its lock file changed.
need_azurite() {
  local folder=$cache/azurite lock=$root/tests/cli/azurite/package-lock.json
  command -v npm >/dev/null || apt_install npm "install Node.js, 18 or later, and npm"
  cmp -s "$lock" "$folder/installed.json" && return
  step "Installing Azurite into $folder"
  mkdir -p "$folder"
  cp "$root"/tests/cli/azurite/package*.json "$folder"
  npm ci --prefix "$folder" --loglevel=error --ignore-scripts --no-audit --no-fund
  cp "$lock" "$folder/installed.json"
}

# need_venv FOLDER REQUIREMENTS: makes the virtual environment, anew if the requirements changed.
need_venv() {
  local venv=$1 requirements=$root/$2
  if cmp -s "$requirements" "$venv/requirements.txt" && "$venv/bin/python" -c '' 2>/dev/null; then
    return
  fi
  command -v python3 >/dev/null || apt_install python3 "install Python, 3.11 or later"
  python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    die "python3 must be version 3.11 or later"
  python3 -c 'import ensurepip' 2>/dev/null ||
    apt_install python3-venv "install Python's venv and ensurepip modules"
  step "Installing $2 into $venv"
  python3 -m venv --clear "$venv"
  "$venv/bin/pip" install --quiet --disable-pip-version-check --requirement "$requirements"
  cp "$requirements" "$venv/requirements.txt"
}

# claim_build_folder PROFILE: Cargo goes by file times, so it would take what another checkout
# built in the shared folder for this one's code. Dependencies are kept.
claim_build_folder() {
  local owner=$CARGO_TARGET_DIR/$1.checkout
  if [[ ! -f $owner || $(<"$owner") != "$root" ]]; then
    cargo clean --quiet --workspace --locked --profile "$1"
    mkdir -p "$CARGO_TARGET_DIR"
    echo "$root" >"$owner"
  fi
}
