freshslot_node: "{{ inventory_hostname }}"
freshslot_realtime: false
freshslot_agent_options: ""
freshslot_app_users: "{{ [login_user.stdout] | difference(['root']) }}"
freshslot_wifi: ""
freshslot_babel: ""
freshslot_bridges: {}
