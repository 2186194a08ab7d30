# Shared by the scripts of this folder.

# Only the modules that are imported get compiled to bytecode, and only once.
unset PYTHONDONTWRITEBYTECODE

environments=$(mktemp -d)
trap 'rm -rf "$environments"' EXIT

# Makes a fresh environment with a cache of its own, enters it, and passes the other arguments to pip install.
create() {
    python3 -m venv "$environments/$1"
    export PATH="$environments/$1/bin:$PATH" NUMBA_CACHE_DIR="$environments/$1/kernels"
    pip install --quiet --no-compile "${@:2}"
}

# What pyproject.toml requires, one to a line.
requirements() {
    python3 - <<'END'
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
print("python:", project["requires-python"])
for group, names in {"dependencies": project["dependencies"], **project["optional-dependencies"]}.items():
    print(*(f"{group}: {name}" for name in sorted(names)), sep="\n")
END
}
