# Sourced by the other scripts: makes a virtual environment, installs tvrecon with the extras in
# $1, and puts it on PATH. TVRECON_VENV names another folder than .venv, and PYTHON another Python.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${TVRECON_VENV:-$root/.venv}
target=$root${1:+[$1]}

if [ ! -x "$venv/bin/pip" ]; then
  python=${PYTHON:-python3}
  if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "tvrecon needs Python 3.11 or newer. Name one like this: PYTHON=python3.12 $0" >&2
    exit 2
  fi
  "$python" -m venv "$venv"
fi
export PATH="$venv/bin:$PATH"

stamp=$venv/tvrecon-installed
wanted="$target $(cksum <"$root/pyproject.toml")"
if ! grep -qsxF "$wanted" "$stamp"; then
  echo "Installing into $venv. The first time takes some minutes, mostly for torch." >&2
  pip install --quiet --disable-pip-version-check --editable "$target"
  # What another checkout or an older pyproject.toml installed does not count any more.
  kept=$(grep -sF "$root" "$stamp" | grep -F "${wanted#"$target"}" || true)
  printf '%s\n' "$kept" "$wanted" >"$stamp"
fi
