# Takes `unit`, the handler `restart`, and the `script` to run at each start, which may be empty.
- name: Install the Wi-Fi scripts
  ansible.builtin.copy:
    src: "{{ freshslot_files.deploy }}/wifi/"
    dest: /usr/local/lib/freshslot/wifi/
    mode: "0755"
    directory_mode: "0755"
  when: script | length > 0 or freshslot_babel | length > 0

- name: Make the unit's folder
  ansible.builtin.file:
    path: /etc/systemd/system/{{ unit }}.d
    state: directory
    mode: "0755"
  when: script | length > 0

- name: Run the script at each start
  ansible.builtin.template:
    src: wifi.conf.j2
    dest: /etc/systemd/system/{{ unit }}.d/wifi.conf
    mode: "0644"
  when: script | length > 0
  notify: "{{ restart }}"

- name: Leave Wi-Fi alone
  ansible.builtin.file:
    path: /etc/systemd/system/{{ unit }}.d/wifi.conf
    state: absent
  when: script | length == 0
  notify: "{{ restart }}"
