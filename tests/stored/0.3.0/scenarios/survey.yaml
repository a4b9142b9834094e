# Surveyed with at least 11 frames a link, of 32 bytes of payload, so each reliability is good to about 0.302.
# The slowest radio, of 'c', takes 200 us to 5.02 ms for a frame of 64 bytes.
# The flows, from every node to the most central one, are yours to edit.
version: 1
name: survey
slot: auto
packing: true
interference: single
policy: auto
nodes:
  a: {delay: {64: [0.195ms, 3.83ms], 1472: [0.171ms, 2.59ms]}}
  b: {delay: {64: [0.146ms, 3.15ms], 1472: [0.143ms, 3.32ms]}}
  c: {delay: {64: [0.2ms, 5.02ms], 1472: [0.156ms, 2.84ms]}}
links:
  - {from: a, to: b, reliability: 1}
  - {from: a, to: c, reliability: 1}
  - {from: b, to: a, reliability: 1}
  - {from: b, to: c, reliability: 1}
  - {from: c, to: a, reliability: 1}
  - {from: c, to: b, reliability: 1}
flows:
  - {source: b, to: [a]}
  - {source: c, to: [a]}
# `slot: auto` would now choose a slot of 6.99 ms, with 5.844 ms for a frame of 98 bytes, 0.686 ms to wake late and guards of 0.23 ms, at lag 0. It is limited by that frame's airtime on the slowest radio, of node 'c'; a faster radio or smaller updates would help.
