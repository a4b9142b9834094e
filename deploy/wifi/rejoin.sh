#!/bin/sh
usage() {
    cat <<'END'
usage: rejoin.sh CONTROLLER INTERFACE ADDRESS/PREFIX [options of ibss.sh]

Heal a split ad hoc network where there is no wire. A Pi's own Wi-Fi may form a cell apart from
the others. This leaves the cell and joins again until the controller's host can be reached.
Run it on every Pi after ibss.sh, with that host's address and then the same arguments:

  sudo ./rejoin.sh 10.77.0.1 wlan0 10.77.0.2/24

It tries every 20 to 40 s. A Pi stays if it hears a neighbour in the cell where it last reached
that host, so a lease outlives the controller. If it hears nobody, every fifth try reloads the
driver; start babel.sh again after that. It runs until it is stopped.
END
}
# shellcheck source=deploy/wifi/_common.sh
. "$(dirname "$0")/_common.sh"

case ${1-} in
    -h | --help) usage; exit 0 ;;
    '' | -*) fail 2 "give the controller's address first, such as 10.77.0.1; see --help" ;;
esac
controller=$1
shift
read_arguments yes "$@"
inspect_interface IBSS
if [ "$driver" != brcmfmac ]; then
    note "the driver $driver joins the cell that it is given, so there is nothing to watch"
    exit 0
fi
require_allowed_channel
# This holds the cell in which the controller was last reached, and outlasts a restart of the script.
good_cell=/run/freshslot-rejoin-$interface

packets_received() {
    cat "/sys/class/net/$interface/statistics/rx_packets" 2>/dev/null || true
}

# The controller's own host always reaches it, so there only a neighbour shows that all is well.
reaches_controller() {
    if ip route get "$controller" 2>/dev/null | grep -q '^local'; then
        [ "$hears_neighbour" = yes ]
    else
        [ -n "$(ss -Htn state established dst "$controller" 2>/dev/null)" ] ||
            ping -c 1 -w 3 "$controller" >/dev/null 2>&1
    fi
}

# Nodes on lease go on without the controller. Two that met in a cell of their own must not.
has_reason_to_stay() {
    [ "$hears_neighbour" = yes ] &&
        { [ "$(joined_cell)" = "$(cat "$good_cell" 2>/dev/null)" ] || carries_login; }
}

is_in_another_mode() {
    iw dev "$interface" info 2>/dev/null | grep '^[[:space:]]*type ' | grep -qv IBSS
}

shares_its_driver() {
    for other in /sys/class/net/*/phy80211; do
        other=${other%/*}
        if [ -e "$other" ] && [ "${other##*/}" != "$interface" ]; then
            case $(readlink "$other/device/driver") in */brcmfmac) return 0 ;; esac
        fi
    done
    return 1
}

reload_driver() {
    # Newer kernels split the driver, and its vendor's part has to go first.
    # shellcheck disable=SC2046
    modprobe -r $(ls /sys/module/brcmfmac/holders 2>/dev/null) brcmfmac || true
    modprobe brcmfmac || return 1
    patiently test -e "/sys/class/net/$interface/phy80211" || return 1
    routing=freshslot-babel@$interface.service
    if systemctl --quiet is-enabled "$routing" 2>/dev/null; then
        systemctl restart "$routing"
    else
        "$(dirname "$0")/ibss.sh" "$@" --force
    fi
}

failures=0
while true; do
    before=$(packets_received)
    # Routes need some seconds to form. Pis that left together would form the same split again.
    sleep $((20 + $(od -An -N1 -tu1 /dev/urandom) % 20))
    if [ "$(packets_received)" = "$before" ]; then hears_neighbour=no; else hears_neighbour=yes; fi
    if is_in_another_mode; then
        failures=0
    elif reaches_controller; then
        failures=0
        joined_cell >"$good_cell"
    elif has_reason_to_stay; then
        failures=0
    elif [ $(((failures += 1) % 5)) = 0 ] && [ $hears_neighbour = no ] && ! shares_its_driver; then
        note "joining again has not helped; reloading the driver"
        reload_driver "$@" || note "could not set $interface up again; see dmesg"
    else
        note "$controller cannot be reached from this cell; joining again"
        iw dev "$interface" ibss leave 2>/dev/null || true
        join_ibss || note "could not join; see dmesg"
    fi
done
