freshslot_wifi: ""
freshslot_babel: ""
