"""Interfaces, addresses, name servers and disks that fail or change, in namespaces of our own."""

import os
import shutil
import socket
import struct
import subprocess
from contextlib import contextmanager, suppress

import pytest

from support.live import AGENT, FRESHSLOT, Lab, in_a_thread, line, wait_until
from support.netns import Network

WITH_OWN_RESOLVER = """
for file in resolv.conf nsswitch.conf; do mount --bind "$0/$file" "/etc/$file" || exit; done
exec "$@"
"""
ANSWERING, SILENT = "127.0.0.53", "127.0.0.54"
NAMES = {"six": ["fd72::254"], "both": ["10.72.0.254", "fd72::254"]}
IPV6_ENDPOINT = "tcp://[fd72::254]:5577"


@contextmanager
def two_nodes(folder, mode="broadcast"):
    with Network("ab") as net, Lab(folder, net.endpoint) as lab:
        radio = f"{net.radio},mode={mode}"
        agents = {name: lab.agent(name, "--insecure", radio=radio, host=net[name]) for name in "ab"}
        file = lab.scenario(line("a", "b"))
        daemon = lab.run(file, "--insecure", "--fixed-links", host=net.controller)
        daemon.wait_for_updates()
        yield net, daemon, agents


def readdress(host, address):
    host.ip("address flush dev air", f"address add {address} dev air")


@pytest.mark.parametrize("mode", ["broadcast", "multicast"])
def test_a_sink_whose_interface_is_made_again_reopens_it(tmp_path, mode):
    with two_nodes(tmp_path, mode) as (net, daemon, agents):
        net["b"].ip("link delete air")
        if mode == "broadcast":  # the other is back before anybody has looked
            daemon.wait_for_node("b", "radio-fault")
            agents["b"].wait_for_log("there is no interface air")
        net.controller.ip(
            f"link add air2 up master air type veth peer name air netns {net['b'].namespace}"
        )
        net["b"].ip("address add 10.71.0.2/24 dev air", "link set air up")
        agents["b"].wait_for_log("the radio is open again")
        daemon.wait_for_updates(20)


def test_new_addresses_are_bound_and_announced(tmp_path):
    with two_nodes(tmp_path, "unicast") as (net, daemon, agents):
        readdress(net["b"], "10.71.0.99/24")
        agents["b"].wait_for_log("the radio is open again")
        daemon.wait_for_updates(20)
        assert "do not match" not in daemon.log()


def test_a_mismatch_is_named_and_frames_pass_once_it_is_mended(tmp_path):
    with two_nodes(tmp_path) as (net, daemon, _):
        readdress(net["b"], "10.71.0.2/32")
        daemon.wait_for_log("is 255.255.255.255 against 10.71.0.255")
        status = ["status", "--metrics", daemon.address]
        wait_until(
            lambda: "do not match" in Lab(tmp_path).command(*status, host=net.controller).stdout,
            "`status` to name the mismatch",
            every_s=1,
        )
        readdress(net["b"], "10.71.0.1/24")
        daemon.wait_for_log("both have the address 10.71.0.1:5571")
        net["b"].ip("link set air mtu 1280")
        daemon.wait_for_log("'a' sends packets of up to 1500 bytes and the MTU of 'b' is 1280")
        net["b"].ip("link set air mtu 1500")
        for name in "ab":
            readdress(net[name], f"10.99.0.{net[name].number}/16")
        daemon.wait_for_updates(20)


def answer(query):
    """An RFC 1035 reply that gives the addresses of NAME.test."""
    end = query.index(0, 12) + 1
    name, kind = query[13 : 13 + query[12]].decode(), query[end : end + 2]
    family = socket.AF_INET if kind == b"\0\1" else socket.AF_INET6
    records = []
    for address in NAMES.get(name, ()):
        with suppress(OSError):
            data = socket.inet_pton(family, address)
            records.append(b"\xc0\x0c" + kind + struct.pack("!HIH", 1, 0, len(data)) + data)
    header = struct.pack("!5H", 0x8180 if name in NAMES else 0x8183, 1, len(records), 0, 0)
    return query[:2] + header + query[12 : end + 4] + b"".join(records)


@contextmanager
def name_servers(host):
    with host.entered():
        answering, silent = (socket.socket(type=socket.SOCK_DGRAM) for _ in range(2))

    def serve(done):
        while not done.is_set():
            with suppress(TimeoutError):
                query, asker = answering.recvfrom(512)
                answering.sendto(answer(query), asker)

    with answering, silent:
        answering.bind((ANSWERING, 53))
        silent.bind((SILENT, 53))
        answering.settimeout(0.1)
        with in_a_thread(serve):
            yield


def asking(folder, *servers, timeout_s=3):
    """A prefix under which a command knows only these name servers."""
    folder.mkdir()
    lines = [f"nameserver {server}" for server in servers] + [f"options timeout:{timeout_s}"]
    (folder / "resolv.conf").write_text("\n".join(lines) + "\n")
    (folder / "nsswitch.conf").write_text("hosts: dns\n")
    return ("unshare", "--mount", "sh", "-c", WITH_OWN_RESOLVER, folder)


def test_a_controller_is_found_by_name_or_the_resolver_is_blamed(tmp_path):
    with Network("a") as net, name_servers(net["a"]), Lab(tmp_path, IPV6_ENDPOINT) as lab:
        net.controller.ip("address add fd72::254/64 dev control nodad")
        net["a"].ip("address add fd72::1/64 dev control nodad")
        quick = asking(tmp_path / "quick", ANSWERING)
        slow = asking(tmp_path / "slow", SILENT, ANSWERING)
        never = asking(tmp_path / "never", SILENT, timeout_s=30)

        def agent(node, name, prefix):
            flags = ["--insecure", "--controller", f"tcp://{name}.test:5577"]
            return lab.agent(node, *flags, prefix=prefix, host=net["a"])

        def ctl(name):
            words = ["ctl", "resume", "--insecure", "--controller", f"tcp://{name}.test:5577"]
            return lab.command(*words, program=(*quick, *FRESHSLOT), host=net["a"])

        unknown, waiting = agent("x", "absent", quick), agent("y", "six", never)
        unknown.wait_for_log("cannot look up absent.test: Name or service not known")
        waiting.wait_for_log("the name server has not yet answered for six.test")
        descriptors = len(os.listdir(f"/proc/{waiting.pid}/fd"))

        lab.run(lab.scenario(line("a", "b", "c")), "--insecure", host=net.controller)
        joining = [agent("a", "six", quick), agent("b", "six", slow), agent("c", "both", quick)]
        assert [ctl(name).returncode for name in ("six", "both")] == [0, 0]
        assert "cannot look up absent.test" in ctl("absent").stderr
        for each in joining:
            each.wait_for_log("joined run")

        # A lookup opens files for a moment, but a leaked one stays.
        wait_until(lambda: len(os.listdir(f"/proc/{waiting.pid}/fd")) <= descriptors, "no leak")
        for each in (unknown, waiting):
            each.signal(15)
            assert each.wait(5) == 0
            assert "no controller at" not in each.log()


def test_an_agent_makes_its_socket_again(tmp_path):
    with Lab(tmp_path) as lab:
        agent = lab.agent("a")
        agent.wait_for_log("connecting to")
        shutil.rmtree(tmp_path / f"freshslot-{os.getuid()}")
        agent.wait_for_log("is made again")
        assert lab.command("publish", "--node=a", "21.5", program=AGENT).returncode == 0


def test_pipes_wait_out_a_survey(tmp_path):
    with Lab(tmp_path) as lab:
        for name in "ab":
            lab.agent(name).wait_for_log("connecting to")
        feed = ("sh", "-c", 'while sleep 0.05; do echo "$((n += 1))"; done | "$@"', "sh")
        source = lab.start("publish", *AGENT, "publish", "--node=b", prefix=feed)
        sink = lab.start("subscribe", *AGENT, "subscribe", "--node=a", "--flow=b")
        survey = lab.command("survey", "--bind", lab.endpoint, "--expect=2", "--frames=50")
        assert survey.returncode == 0, survey.stderr
        source.wait_for_log("a survey has put the node's flows on hold")
        lab.run(lab.scenario(line("b", "a", flow=", sampling: application")))
        wait_until(lambda: len(sink.output().split()) >= 3, "updates after the survey")
        assert source.running


@pytest.mark.parametrize("lacking", ["size=4k", "nr_inodes=2"])
def test_a_full_disk_is_reported_with_the_file(tmp_path, lacking):
    (tmp_path / "links.csv").write_text("from,to,reliability\na,b,0.9\nb,a,0.9\n")
    (tmp_path / "disk").mkdir()
    fill = f'mount -t tmpfs -o {lacking} none disk && echo full > disk/filler && exec "$@"'
    for words in (
        ["init", "disk/out"],
        ["keys", "demo", "--out", "disk/out"],
        ["bundle", "--out", "disk/out"],
        ["import", "links.csv", "-o", "disk/out"],
    ):
        command = ["unshare", "--mount", "sh", "-c", fill, "sh", *FRESHSLOT, *words]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        complaint = done.stderr.splitlines()[-1]
        assert done.returncode != 0
        assert complaint.startswith("freshslot: ")
        assert "disk/out" in complaint
        assert "No space left on device" in complaint
