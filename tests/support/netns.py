"""Network namespaces with a lossy shared air and a separate control network. Needs root.

    with Network(["a", "b"]) as net, Lab(tmp_path, net.endpoint) as lab:
        net.set_links({("a", "b"): 0.9, ("b", "a"): 0.5})
        daemon = lab.run(file, "--insecure", host=net.controller)
        lab.agent("a", "--insecure", radio=net.radio, host=net["a"])

Both bridges and all rules are in the controller's namespace, so the machine's own is untouched.
"""

import contextlib
import ctypes
import secrets
import subprocess

_CLONE_NEWNET = 0x40000000


def _run(*command, script=None):
    done = subprocess.run(command, input=script, capture_output=True, text=True)
    assert done.returncode == 0, f"{' '.join(command)}: {done.stderr}"
    return done.stdout


def _enter(file):
    if ctypes.CDLL(None, use_errno=True).setns(file.fileno(), _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "setns failed")


class Host:
    """A node has the interfaces `air` (10.71.0.N) and `control` (10.72.0.N)."""

    def __init__(self, namespace, number):
        self.namespace, self.number = namespace, number
        self.prefix = ("ip", "netns", "exec", namespace)
        self.air_address, self.control_address = f"10.71.0.{number}", f"10.72.0.{number}"

    def ip(self, *lines):
        _run("ip", "-n", self.namespace, "-batch", "-", script="\n".join(lines) + "\n")

    def run(self, *command):
        return _run(*self.prefix, *command)

    @contextlib.contextmanager
    def entered(self):
        """Sockets that this thread opens meanwhile belong to the namespace, and stay there."""
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self.namespace}") as away:
            _enter(away)
            try:
                yield
            finally:
                _enter(home)


class Network:
    """Until `set_links`, every node hears every other without loss.

    Without `wired` the nodes have no `control`. Unless `strict`, only IPv4 meets range and loss.
    """

    radio = "udp:interface=air"
    endpoint = "tcp://10.72.0.254:5577"

    def __init__(self, names, wired=True, strict=False):
        self._sides, self._strict = 2 if wired else 1, strict
        stem = f"freshslot-{secrets.token_hex(4)}"
        self.controller = Host(stem, 254)
        self._hosts = {name: Host(f"{stem}-{n}", n) for n, name in enumerate(names, 1)}
        self._links = {(a, b): 1.0 for a in names for b in names if a != b}
        self._partitioned = set()

    def __getitem__(self, name):
        return self._hosts[name]

    def set_links(self, reliabilities):
        """By (sender, receiver). A direction that is left out carries nothing."""
        self._links = dict(reliabilities)
        self._apply()

    def set_link(self, a, b, reliability):
        """Both directions."""
        self.set_links({**self._links, (a, b): reliability, (b, a): reliability})

    def partition(self, *names):
        """Silently drop all control traffic of these nodes, and of no others."""
        self._partitioned = set(names)
        self._apply()

    def heal(self):
        self.partition()

    def _apply(self):
        air = []
        for (a, b), reliability in self._links.items():
            ports = f'iifname "air{self[a].number}" oifname "air{self[b].number}"'
            chance = f"numgen random mod 1000 < {round(reliability * 1000)}" * (reliability < 1)
            air += [f"{ports} {chance} accept"] * (reliability > 0)
        cut = [f'"control{self[name].number}"' for name in self._partitioned]
        chains = {
            "forward": [*air, f'iifname "air*" {"" if self._strict else "ether type ip"} drop'],
            "input": [f"iifname {port} drop" for port in cut],
            "output": [f"oifname {port} drop" for port in cut],
        }
        script = ["flush ruleset", "add table bridge lab"]
        for hook, rules in chains.items():
            script += [f"add chain bridge lab {hook} {{ type filter hook {hook} priority 0; }}"]
            script += [f"add rule bridge lab {hook} {rule}" for rule in rules]
        _run(*self.controller.prefix, "nft", "-f", "-", script="\n".join(script) + "\n")

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            for host in (self.controller, *self._hosts.values()):
                _run("ip", "netns", "add", host.namespace)
                stack.callback(_run, "ip", "netns", "delete", host.namespace)
            self.controller.ip(
                "link set lo up",
                "link add air up type bridge mcast_snooping 0",
                "link add control up type bridge",
                f"address add {self.controller.control_address}/24 dev control",
            )
            for host in self._hosts.values():
                sides = ("air", host.air_address), ("control", host.control_address)
                for side, address in sides[: self._sides]:
                    self.controller.ip(
                        f"link add {side}{host.number} up master {side} "
                        f"type veth peer name {side} netns {host.namespace}"
                    )
                    host.ip(
                        f"address add {address}/24 broadcast + dev {side}",
                        f"link set {side} up",
                        "link set lo up",
                    )
            self._remove = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._remove.close()
