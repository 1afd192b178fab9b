"""Install ``PATH[EXTRAS]``, editable, into this interpreter's environment.

uv takes a tenth of pip's time, but does not read pip's settings. So they are handed to it here.
pip does the work where a setting has no counterpart, and where uv is not to be had or fails.
"""

import ast
import os
import subprocess
import sys

PIP = [sys.executable, "-m", "pip"]
# A setting of pip's: uv's environment variable for it, and what separates several values there.
COUNTERPARTS = {
    "index-url": ("UV_INDEX_URL", " "),
    "extra-index-url": ("UV_EXTRA_INDEX_URL", " "),
    "find-links": ("UV_FIND_LINKS", ","),
    "constraint": ("UV_CONSTRAINT", " "),
    "cert": ("SSL_CERT_FILE", " "),
    "timeout": ("UV_HTTP_TIMEOUT", " "),
    "default-timeout": ("UV_HTTP_TIMEOUT", " "),
}
# These change neither what is installed nor where it comes from.
HARMLESS = {
    "break-system-packages",
    "cache-dir",
    "disable-pip-version-check",
    "no-cache-dir",
    "progress-bar",
    "require-virtualenv",
    "retries",
    "root-user-action",
}


def uv_variables(pip_config: str) -> dict[str, str] | None:
    """The output of ``pip config list`` as variables for uv; None if uv cannot follow it."""
    variables = {"UV_INDEX_STRATEGY": "unsafe-best-match"}  # pip's: the best of all the indexes
    for section in ("global.", "install.", ":env:."):  # a later one overrides an earlier one
        for line in pip_config.splitlines():
            name, _, value = line.removeprefix(section).partition("=")
            if not line.startswith(section) or name in HARMLESS:
                continue
            if name not in COUNTERPARTS:
                return None
            variable, separator = COUNTERPARTS[name]
            variables[variable] = separator.join(ast.literal_eval(value).split())
    return variables


def install_with_uv(requirement: str) -> bool:
    """Whether it worked. uv's own settings are ignored, so that both tools install the same."""
    variables = uv_variables(subprocess.check_output([*PIP, "config", "list"], text=True))
    if variables is None or subprocess.call([*PIP, "install", "--quiet", "uv"]):
        return False
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("UV_")}
    command = [sys.executable, "-m", "uv", "pip", "install", "--quiet", "--no-config"]
    command += ["--python", sys.executable, "--editable", requirement]
    if not requirement.endswith("[dev]"):  # the tests import little of their tools' code
        command.append("--compile-bytecode")
    return subprocess.call(command, env=inherited | variables) == 0


if __name__ == "__main__":
    if not install_with_uv(sys.argv[1]):
        print("Installing with pip, which takes longer than uv.", file=sys.stderr)
        sys.exit(subprocess.call([*PIP, "install", "--quiet", "--editable", sys.argv[1]]))
