# shellcheck shell=sh disable=SC2034
# What ibss.sh, mesh.sh and monitor.sh share. Each defines `usage` before it reads this file.
set -eu
PATH=$PATH:/usr/sbin:/sbin

interface='' address='' frequency=2412 rate='' name=freshslot force=no

fail() {
    note "$2"
    exit "$1"
}

note() {
    printf '%s: %s\n' "${0##*/}" "$1" >&2
}

# patiently COMMAND...: tries for 15 s, and shows only the last try's errors.
patiently() {
    tries=30
    while [ $((tries -= 1)) -gt 0 ]; do
        if "$@" 2>/dev/null; then return 0; fi
        sleep 0.5
    done
    "$@"
}

# read_arguments WANTS_ADDRESS ARGUMENT...
read_arguments() {
    wants_address=$1
    shift
    while [ $# -gt 0 ]; do
        case $wants_address:$1 in
            *:-h | *:--help) usage; exit 0 ;;
            *:--force) force=yes ;;
            *:--frequency | yes:--rate | yes:--name)
                [ $# -gt 1 ] || fail 2 "$1 needs a value"
                case $1 in
                    --frequency) frequency=$2 ;;
                    --rate) rate=${2%[Mm]} ;;
                    --name) name=$2 ;;
                esac
                shift ;;
            *:-*) fail 2 "unknown option $1; see --help" ;;
            *)
                if [ -z "$interface" ]; then interface=$1
                elif [ -z "$address" ] && [ "$wants_address" = yes ]; then address=$1
                else fail 2 "unexpected argument $1; see --help"
                fi ;;
        esac
        shift
    done
    [ -n "$interface" ] || fail 2 "name the Wi-Fi interface, such as wlan0; see --help"
    case $wants_address:$address in
        no: | yes:*.*.*.*/[0-9]*) ;;
        *) fail 2 "give this node's address with its prefix, such as 10.77.0.1/24" ;;
    esac
    case $frequency in
        [256][0-9][0-9][0-9]) ;;
        *) fail 2 "--frequency is in MHz, such as 2412 for channel 1, not $frequency" ;;
    esac
    case $rate in
        '' | 6 | 9 | 12 | 18 | 24 | 36 | 48 | 54) ;;
        *) fail 2 "--rate is one of 6, 9, 12, 18, 24, 36, 48 and 54 Mbit/s, not $rate" ;;
    esac
}

# take_interface TYPE NAME_IN_IW_LIST: nothing changes until every check has passed.
take_interface() {
    [ -e "/sys/class/net/$interface/phy80211" ] ||
        fail 2 "$interface is not a Wi-Fi interface; 'iw dev' lists those that are"
    command -v iw >/dev/null || fail 1 "iw is missing; install the package iw"
    [ "$(id -u)" = 0 ] || fail 1 "this needs root; run it with sudo"
    phy=$(cat "/sys/class/net/$interface/phy80211/name")
    driver=$(readlink "/sys/class/net/$interface/device/driver" || echo unknown)
    driver=${driver##*/}
    iw phy "$phy" info | grep -q "^[[:space:]]*\* $2\$" ||
        fail 1 "the driver of $interface has no $2 mode; use another script or another adapter"
    if [ $force = no ] && [ -n "$(ip route show default dev "$interface")" ]; then
        fail 1 "$interface carries the default route, so you could lose your login; log in another way and add --force"
    fi

    if command -v nmcli >/dev/null; then nmcli device set "$interface" managed no || true; fi
    for switch in "/sys/class/net/$interface"/phy80211/rfkill*/soft; do
        if [ -w "$switch" ]; then echo 0 >"$switch"; fi
    done
    iw dev "$interface" set power_save off 2>/dev/null || true
    ip link set "$interface" down
    ip address flush dev "$interface"
    patiently set_type "$1" ||
        fail 1 "cannot change the mode of $interface; stop wpa_supplicant or hostapd on it"
    # IPv6 would send neighbour discovery in other nodes' slots.
    ipv6_off=/proc/sys/net/ipv6/conf/$interface/disable_ipv6
    if [ -w "$ipv6_off" ]; then echo 1 >"$ipv6_off"; fi
    ip link set "$interface" up
}

# NetworkManager lets go in its own time, and may leave a P2P device that keeps the radio busy.
set_type() {
    if iw dev "$interface" set type "$1"; then return 0; fi
    own=phy#$(cat "/sys/class/net/$interface/phy80211/index")
    iw dev | while read -r key value _; do
        case $key in
            phy#*) owner=$key ;;
            wdev) wdev=$value ;;
            type) if [ "$owner $value" = "$own P2P-device" ]; then iw wdev "$wdev" del; fi ;;
        esac
    done
    return 1
}

has_carrier() {
    [ "$(cat "/sys/class/net/$interface/carrier")" = 1 ]
}

wait_until_joined() {
    patiently has_carrier || fail 1 "$interface has not joined the network; see dmesg"
}

refused_channel() {
    fail 1 "cannot use $frequency MHz; set your country with 'iw reg set XX', and see 'iw phy $phy channels'"
}

finish_udp() {
    ip address add "$address" broadcast + dev "$interface"
    # Not every mode has power save to turn off; freshslot-agent doctor checks the result.
    iw dev "$interface" set power_save off 2>/dev/null || true
    # These leave the rate to the kernel. With the others a firmware chooses.
    case ${rate:+$driver} in
        '' | ath5k | ath9k | rt2800usb | mac80211_hwsim) ;;
        brcmfmac)
            note "the driver $driver ignores --rate, and broadcasts at its slowest"
            rate='' ;;
        *)
            note "the driver $driver may ignore --rate; add rate=${rate}M only once a capture shows it"
            rate='' ;;
    esac
    echo "ready for: freshslot-agent --radio udp:interface=$interface${rate:+,rate=${rate}M}"
}
