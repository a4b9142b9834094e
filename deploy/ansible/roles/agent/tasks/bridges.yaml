- name: Check the bridges
  ansible.builtin.assert:
    that:
      - item.key is match('[A-Za-z0-9_-]+$')
      - item.value is match(' *(udp|mavlink|mqtt|zenoh)( |$)')
    fail_msg: >-
      In freshslot_bridges, give a name of letters and digits, and then a kind and its flags,
      as in {autopilot: mavlink --listen 14550}.
    quiet: true
  loop: "{{ freshslot_bridges | dict2items }}"

- name: Install the bridges' libraries
  ansible.builtin.shell: |
    set -e
    umask 022
    [ -e /opt/freshslot-bridges/bin/pip ] ||
      /usr/bin/python3 -m venv --system-site-packages /opt/freshslot-bridges
    /opt/freshslot-bridges/bin/pip install {{ bridge_libraries | map('quote') | join(' ') }}
  register: libraries
  changed_when: "'Successfully installed' in libraries.stdout"
  when: bridge_libraries | length > 0

- name: Install each bridge
  ansible.builtin.include_tasks: bridge.yaml
  loop: "{{ freshslot_bridges | dict2items }}"
  loop_control: {loop_var: bridge}

- name: Remove the bridges that are no longer wanted
  ansible.builtin.shell: |
    set -e
    for file in /etc/freshslot/bridges/{{ agent_instance }}:*.env; do
      instance=$(basename "$file" .env)
      case " {{ freshslot_bridges | join(' ') }} * " in *" ${instance#*:} "*) continue ;; esac
      systemctl disable {{ '--now' if booted.stat.exists else '' }} "freshslot-bridge@$instance"
      rm -v "$file"
    done
  register: removed
  changed_when: removed.stdout | length > 0
