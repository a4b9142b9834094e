#!/bin/sh
usage() {
    cat <<'END'
usage: ibss.sh INTERFACE ADDRESS/PREFIX [--frequency MHZ] [--rate MBIT] [--name SSID] [--force]

Join an ad hoc (IBSS) network for the udp radio, until the next reboot.
Run it on every node with the same options and another address:

  sudo ./ibss.sh wlan0 10.77.0.1/24

  --frequency  the channel's, in MHz (default 2412)
  --rate       of broadcasts, 6 to 54 Mbit/s, if the driver obeys (default: its slowest)
  --name       the network's (default freshslot)
  --force      go on although the interface carries the default route
END
}
# shellcheck source=deploy/wifi/_common.sh
. "$(dirname "$0")/_common.sh"

read_arguments yes "$@"
take_interface ibss IBSS
# With the frequency and the BSSID fixed, nodes neither scan nor form separate cells, if the
# driver obeys.
bssid=02:66:73:$(printf %s "$name" | md5sum | sed 's/\(..\)\(..\)\(..\).*/\1:\2:\3/')
iw dev "$interface" ibss join "$name" "$frequency" fixed-freq "$bssid" \
    ${rate:+basic-rates "$rate" mcast-rate "$rate"} || refused_channel
wait_until_joined
cell=$(iw dev "$interface" link | sed -n '1s/.* \([0-9a-f:]\{17\}\) .*/\1/p')
if [ "$cell" != "$bssid" ]; then
    note "the driver $driver chose the cell $cell itself, so the network can split. Every node must print the same cell: start one first, and run this again on any that differs"
fi
finish_udp
