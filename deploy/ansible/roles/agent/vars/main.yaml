# The key's file name is the node's name made safe for files and units.
agent_instance: "{{ freshslot_files.node_key | basename | splitext | first }}"
agent_unit: freshslot-agent@{{ agent_instance }}.service
agent_driver: "{{ freshslot_radio.split(':')[0] | trim | lower }}"
bridge_kinds: "{{ freshslot_bridges.values() | map('split') | map('first') | list }}"
bridge_requirements:
  mavlink: pymavlink>=2.4.41
  mqtt: paho-mqtt>=2.1
  zenoh: eclipse-zenoh>=1.10
bridge_libraries: "{{ bridge_kinds | unique | select('in', bridge_requirements) | map('extract', bridge_requirements) | list }}"
