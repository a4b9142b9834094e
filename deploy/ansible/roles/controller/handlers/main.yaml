- name: Restart the controller
  ansible.builtin.systemd:
    name: freshslot-controller.service
    state: restarted
    daemon_reload: true
  register: restarted
  when: booted.stat.exists and not ansible_check_mode

- name: Reload the scenario
  ansible.builtin.command: systemctl reload-or-restart freshslot-controller.service
  register: reloaded
  failed_when: false
  when: booted.stat.exists and not ansible_check_mode and restarted is undefined

# Or the next run would find nothing to change and succeed, and a reboot would load the bad file.
- name: Put back the scenario that still runs
  listen: Reload the scenario
  ansible.builtin.copy:
    src: "{{ scenario.backup_file }}"
    dest: /etc/freshslot/scenario.yaml
    remote_src: true
    mode: "0644"
  when: reloaded.rc | default(0) != 0 and scenario.backup_file is defined

- name: Remove the copy of the former scenario
  listen: Reload the scenario
  ansible.builtin.file:
    path: "{{ scenario.backup_file }}"
    state: absent
  when: scenario.backup_file is defined

- name: Read why the controller refused the scenario
  listen: Reload the scenario
  ansible.builtin.command: cat /run/freshslot-controller/verdict
  register: verdict
  changed_when: false
  failed_when: false
  when: reloaded.rc | default(0) != 0

- name: Stop at a refused scenario
  listen: Reload the scenario
  ansible.builtin.fail:
    msg: >-
      {{ freshslot_scenario }} was not loaded, and the controller keeps its former scenario:
      {{ verdict.stdout or reloaded.stderr }}.
      For a change that needs a restart, add -e freshslot_restart=true.
  when: reloaded.rc | default(0) != 0
