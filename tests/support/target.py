"""A throw-away copy of this machine to install on, and its units started as systemd would.

The copy is a mount namespace with overlays on the folders that an installation writes to, and
a network namespace that has only loopback.
"""

import contextlib
import os
import re
import shlex
import socket
import subprocess
import sysconfig
import tempfile
from pathlib import Path

CACHE = Path(os.environ.get("FRESHSLOT_TEST_CACHE", "/var/cache/freshslot-tests"))
"""What .ci/setup/deploy.sh has fetched."""

_SET_UP = r"""
set -e
mount -t tmpfs -o mode=755 tmpfs /run
for folder in /etc /opt /usr/local /var/lib /var/cache; do
    layer=/run/layers$folder
    mkdir -p "$layer/upper" "$layer/work"
    mount -t overlay -o "lowerdir=$folder,upperdir=$layer/upper,workdir=$layer/work" none "$folder"
done
ip link set lo up

# Lend the controller's future environment our libraries, but not freshslot itself.
mkdir /run/site
mount --bind -o ro "$1" /run/site
lent=/opt/freshslot/lib/$(basename "$(dirname "$1")")/site-packages
mkdir -p /run/lent "$lent"
for library in /run/site/*; do
    case $(basename "$library") in
        *freshslot* | pip* | setuptools*) ;;
        *) ln -s "$library" /run/lent/ ;;
    esac
done
echo /run/lent > "$lent/lent.pth"
for_bridges=/opt/freshslot-bridges${lent#/opt/freshslot}
mkdir -p "$for_bridges"
cp "$lent/lent.pth" "$for_bridges"
echo ready
read -r _
"""
_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
_UNITS = "/etc/systemd/system"
_SYSTEMCTL = """#!/bin/sh
case $1 in
    show) printf 'LoadState=loaded\\nActiveState=active\\n' ;;
    reload*) {reload} ;;
    *) echo "$*" >> /run/systemctl.log ;;
esac
"""


def _expanded(line, env):
    words = []
    for word in shlex.split(line):
        if re.fullmatch(r"\$\w+", word):
            words += shlex.split(env[word[1:]])
        else:
            words.append(re.sub(r"\$\$|\$\{(\w+)\}", lambda m: env[m[1]] if m[1] else "$", word))
    return words


class Target:
    def __init__(self, stack, log_folder):
        self._stack, self._log_folder = stack, log_folder
        self._environments = {}
        libraries = sysconfig.get_path("purelib")
        self._holder = stack.enter_context(
            subprocess.Popen(
                ["unshare", "--mount", "--net", "sh", "-c", _SET_UP, "sh", libraries],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                umask=0o022,
            )
        )
        assert self._holder.stdout.readline() == b"ready\n", "the target needs root and overlayfs"

    def path(self, inside):
        return Path(f"/proc/{self._holder.pid}/root{inside}")

    def command(self, words, user=None):
        entered = ["nsenter", f"--target={self._holder.pid}", "--mount", "--net"]
        if user:
            entered += ["setpriv", f"--reuid={user}", "--no-new-privs"]
            entered += [f"--regid={self.run('id', '-g', user).stdout.strip()}"]
            entered += ["--init-groups"]
        return [*entered, *map(str, words)]

    def run(self, *words, user=None, env=None, check=True):
        done = subprocess.run(
            self.command(words, user),
            env={"PATH": _PATH, "LANG": "C.UTF-8", **(env or {})},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=420,
        )
        assert not (check and done.returncode), f"{words}\n{done.stdout}\n{done.stderr}"
        return done

    def start(self, unit):
        """Run the unit's ExecStart as its user. Returns the process and its notify socket."""
        settings = self._settings(unit)
        (user,) = settings["User"]
        credentials = f"/run/credentials/{unit}"
        folders = {"RuntimeDirectory": "/run", "StateDirectory": "/var/lib"}
        for name, root in {**folders, "CacheDirectory": "/var/cache"}.items():
            for folder in settings.get(name, []):
                self.run("install", "-d", "-o", user, "-g", user, f"{root}/{folder}")
        for credential in settings.get("LoadCredential", []):
            name, source = credential.split(":")
            self.run("install", "-D", "-o", user, "-m", "0440", source, f"{credentials}/{name}")

        assignments = " ".join(settings["Environment"])
        for file in settings["EnvironmentFile"]:
            assignments += "\n" + self.path(file.lstrip("-")).read_text()
        env = dict(word.split("=", 1) for word in shlex.split(assignments, comments=True))
        notices = self._notify_socket()
        env |= {
            "CREDENTIALS_DIRECTORY": credentials,
            "NOTIFY_SOCKET": notices.getsockname(),
            "WATCHDOG_USEC": str(int(settings["WatchdogSec"][0]) * 10**6),
        }
        words = _expanded(settings["ExecStart"][0], env)
        self._environments[unit] = env
        return self.spawn(unit, words, user, env, int(settings["UMask"][0], 8)), notices

    @contextlib.contextmanager
    def booted(self, unit, process):
        """A stand-in for systemctl, for which all units run and this one has its ExecReload."""
        settings, env = self._settings(unit), self._environments[unit]
        as_user = ["setpriv", f"--reuid={settings['User'][0]}"]
        reload = " && ".join(
            shlex.join(
                ([] if line.startswith("+") else as_user)
                + _expanded(line.removeprefix("+"), env | {"MAINPID": str(process.pid)})
            )
            for line in settings["ExecReload"]
        )
        script, sign = self.path("/usr/local/bin/systemctl"), self.path("/run/systemd/system")
        script.write_text(_SYSTEMCTL.format(reload=reload))
        script.chmod(0o755)
        sign.mkdir(parents=True)
        try:
            yield
        finally:
            script.unlink()
            sign.rmdir()

    def spawn(self, name, words, user=None, env=None, umask=0o022):
        with open(self._log_folder / f"{name}.log", "ab") as log:
            process = subprocess.Popen(
                self.command(words, user),
                env={"PATH": _PATH, **(env or {})},
                stdout=log,
                stderr=log,
                umask=umask,
            )
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return process

    def _settings(self, unit):
        instance = "".join(re.findall(r"@(.*)\.service", unit))
        files = [self.path(f"{_UNITS}/{unit.replace('@' + instance, '@')}")]
        files += sorted(self.path(f"{_UNITS}/{unit}.d").glob("*.conf"))
        text = "\n".join(file.read_text() for file in files).replace("\\\n", " ")
        specifiers = {"%i": instance, "%t": "/run", "%S": "/var/lib", "%C": "/var/cache"}
        settings = {}
        for name, value in re.findall(r"^(\w+)=(.*)$", text, re.MULTILINE):
            settings.setdefault(name, []).append(re.sub("%.", lambda m: specifiers[m[0]], value))
        return settings

    def _notify_socket(self):
        folder = Path(self._stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))
        notices = self._stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        notices.bind(str(folder / "notify"))
        folder.chmod(0o755)
        (folder / "notify").chmod(0o666)
        return notices


@contextlib.contextmanager
def local_target(log_folder):
    with contextlib.ExitStack() as stack:
        try:
            yield Target(stack, log_folder)
        finally:
            for log in log_folder.glob("*.log"):
                print(f"--- {log.name}\n{log.read_text()}")
