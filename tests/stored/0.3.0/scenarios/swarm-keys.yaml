slot: 20ms
policy: age-debt
packing: true
encrypt: false
unicast: false
lease: 30s
nodes: {base: {position: [20, 20]}, r1: {}, r2: {}}
links: discover
flows: [{name: pose, sources: all, to: all, target: 3}]
air:
  range: 60
  mobility: {model: random-waypoint, area: [40, 40], speed: [1, 5], pause: 2s, fixed: [base]}
