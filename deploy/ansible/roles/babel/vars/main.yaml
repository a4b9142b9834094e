babel_unit: freshslot-babel@{{ freshslot_babel }}.service
