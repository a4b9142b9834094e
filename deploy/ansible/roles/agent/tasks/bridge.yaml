# Takes `bridge`, an item of freshslot_bridges.
- name: Name the bridge's service
  ansible.builtin.set_fact:
    bridge_instance: "{{ agent_instance }}:{{ bridge.key }}"

- name: Make the bridges' folder
  ansible.builtin.file:
    path: /etc/freshslot/bridges
    state: directory
    mode: "0755"

- name: Write the bridge's settings
  ansible.builtin.template:
    src: bridge.env.j2
    dest: /etc/freshslot/bridges/{{ bridge_instance }}.env
    mode: "0644"
  register: bridge_settings

- name: Install the bridges' unit
  ansible.builtin.copy:
    src: "{{ freshslot_files.deploy }}/systemd/freshslot-bridge@.service"
    dest: /etc/systemd/system/
    mode: "0644"
  register: bridge_unit

- name: Start the bridge at boot
  ansible.builtin.command:
    argv: [systemctl, enable, "freshslot-bridge@{{ bridge_instance }}.service"]
    creates: /etc/systemd/system/multi-user.target.wants/freshslot-bridge@{{ bridge_instance }}.service

- name: Start the bridge now, or again if it has changed
  ansible.builtin.systemd:
    name: freshslot-bridge@{{ bridge_instance }}.service
    state: "{{ 'restarted' if has_changed | bool else 'started' }}"
    daemon_reload: "{{ has_changed | bool }}"
  vars:
    has_changed: "{{ [bridge_settings, bridge_unit, agent_bundle, libraries] | select('changed') | list | length > 0 }}"
  when: booted.stat.exists and not ansible_check_mode
