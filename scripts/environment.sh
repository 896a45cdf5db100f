# Sourced by the other scripts, which then run from the root of the checkout.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit

find_python() {
    local candidate
    for candidate in ${PYTHON:+"$PYTHON"} python3 python3.{14,13,12,11} python; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "fastprox needs Python 3.11 or later. Set PYTHON to such an interpreter." >&2
    return 1
}

# enter_environment FOLDER EXTRAS [REQUIREMENT...]: activate a virtual environment that holds
# this checkout. It is built on first use, and again if pyproject.toml changes or it moves.
enter_environment() {
    local folder=$PWD/$1 extra=$2 recipe python
    shift 2
    recipe="$folder $extra $* $(cat pyproject.toml)"
    if [[ ! -x $folder/bin/python || $(cat "$folder/recipe" 2>/dev/null) != "$recipe" ]]; then
        python=$(find_python)
        echo "Installing fastprox and its dependencies into ${folder##*/} ..." >&2
        "$python" -m venv --clear "$folder"
        "$folder/bin/python" -m pip install --quiet --disable-pip-version-check -e ".[$extra]" "$@"
        echo "$recipe" >"$folder/recipe"
    fi
    export VIRTUAL_ENV=$folder PATH=$folder/bin:$PATH
}
