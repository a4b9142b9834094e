version: 1
name: scenario
slot: 20ms
lease: 30s
encrypt: false
unicast: false
packing: true
interference: single
air:
  range: 60
  mobility: {model: random-waypoint, area: [40, 40], speed: [1, 5], pause: 2s, fixed: [base]}
policy: age-debt
nodes:
  base: {position: [20, 20]}
  r1: {}
  r2: {}
links: discover
flows:
  - {name: pose, sources: all, to: all, target: 3}
