version: 1
name: scenario
slot: 10ms
interference: single
air:
  range: 60
  mobility:
    waypoints:
      "0": "0.0 0.0 0.0"
      "1": "0.0 10.0 20.0, 1.0 10.0 20.0, 31.0 70.0 20.0"
policy: age-debt
nodes: ["0", "1"]
links: discover
flows:
  - {source: "1", to: ["0"]}
