#!/bin/sh
usage() {
    cat <<'END'
usage: babel.sh INTERFACE

Route between the nodes of one Wi-Fi network with babeld, so that each reaches the controller
over several hops. Run it on every node and on the controller, after ibss.sh or mesh.sh:

  sudo ./babel.sh wlan0

It enables link-local IPv6 for Babel, and disables ICMP redirects. It forwards and accepts routes
only within the interface's subnet, so the open Wi-Fi cannot lead into a wired network. For the
whole host, it enables tcp_thin_linear_timeouts and replaces BBR with Reno, so that TCP retries
promptly.

It runs until it is stopped. Its settings of the kernel stay until the next reboot.
END
}
# shellcheck source=deploy/wifi/_common.sh
. "$(dirname "$0")/_common.sh"

case $#:${1-} in
    *:-h | *:--help) usage; exit 0 ;;
    1:[!-]*) interface=$1 ;;
    *) fail 2 "name the Wi-Fi interface and nothing else, such as wlan0; see --help" ;;
esac
ip link show dev "$interface" >/dev/null 2>&1 ||
    fail 2 "there is no interface $interface; 'iw dev' lists those for Wi-Fi"
subnet=$(ip -4 route show dev "$interface" proto kernel scope link | sed -n '1s/ .*//p')
[ -n "$subnet" ] || fail 1 "$interface is down or has no IPv4 address; run ibss.sh or mesh.sh first"
command -v babeld >/dev/null || fail 1 "babeld is missing; install the package babeld"
ipv4=/proc/sys/net/ipv4 ipv6=/proc/sys/net/ipv6/conf/$interface
[ -d "$ipv6" ] || fail 1 "babeld needs IPv6; take ipv6.disable off the kernel's command line"
(echo 0 >"$ipv6/accept_ra") 2>/dev/null || fail 1 "this needs root; run it with sudo"

# Babel talks between link-local IPv6 addresses.
echo 0 >"$ipv6/accept_dad"
echo 0 >"$ipv6/disable_ipv6"

# The network is open, so relay within it and never into another, such as a wired one.
while ip rule delete iif "$interface" 2>/dev/null; do :; done
ip rule add priority 7701 iif "$interface" prohibit
ip rule add priority 7700 iif "$interface" to "$subnet" lookup main
echo 1 >"$ipv4/conf/$interface/forwarding"
# A redirect would point at a node that is out of range.
echo 0 >"$ipv4/conf/all/send_redirects"
echo 0 >"$ipv4/conf/$interface/send_redirects"
echo 0 >"$ipv4/conf/$interface/accept_redirects"
# A loss here is no sign of congestion, so a quiet connection need not back off. With BBR it would.
echo 1 >"$ipv4/tcp_thin_linear_timeouts"
if grep -q bbr "$ipv4/tcp_congestion_control"; then echo reno >"$ipv4/tcp_congestion_control"; fi

echo "routing $subnet over $interface"
# With a random id, a node that has restarted is believed at once, and needs no state file.
exec babeld -c /dev/null -I '' -S '' -r -C 'skip-kernel-setup true' \
    -C "interface $interface type wireless hello-interval 2" \
    -C "redistribute local ip $subnet allow" -C 'redistribute local deny' \
    -C "in ip $subnet eq 32 allow" -C 'in deny'
