freshslot_bind: "{{ freshslot_endpoint }}"
freshslot_metrics: 127.0.0.1:9464
freshslot_realtime: false
freshslot_restart: false
freshslot_controller_options: ""
