"""ns-3 as an outside judge: plain Wi-Fi, and the real controller and nodes, on one 802.11 air."""
