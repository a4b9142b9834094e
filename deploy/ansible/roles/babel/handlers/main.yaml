- name: Restart the routing
  ansible.builtin.systemd:
    name: "{{ babel_unit }}"
    state: restarted
    daemon_reload: true
  when: booted.stat.exists and not ansible_check_mode
