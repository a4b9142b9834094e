- name: Check that the node has a radio
  ansible.builtin.assert:
    that: freshslot_radio is defined
    fail_msg: Set freshslot_radio, for example to udp:interface=wlan0.
    quiet: true

- name: Prepare the host
  ansible.builtin.import_role:
    name: common
  vars:
    packages: "{{ ['python3-zmq', 'python3-msgpack', 'python3-cryptography'] + (['iw', 'iproute2'] if freshslot_wifi else []) + (['python3-venv'] if bridge_libraries else []) }}"

- name: Install the agent
  ansible.builtin.copy:
    src: "{{ freshslot_files.bundle }}"
    dest: /usr/local/bin/freshslot-agent
    mode: "0755"
  register: agent_bundle
  notify: Restart the agent

- name: Let Python programs import the client
  ansible.builtin.shell: |
    set -e
    folder=$(/usr/bin/python3 -c 'import site; print(site.getsitepackages()[0])')
    [ -e "$folder/freshslot-agent.pth" ] && exit
    umask 022
    mkdir -p "$folder"
    echo /usr/local/bin/freshslot-agent | tee "$folder/freshslot-agent.pth"
  register: client
  changed_when: client.stdout | length > 0

- name: Install the node's key
  ansible.builtin.copy:
    src: "{{ freshslot_files.node_key }}"
    dest: /etc/freshslot/nodes/
    owner: root
    group: root
    mode: "0600"
    directory_mode: "0755"
  diff: false
  notify: Restart the agent

- name: Write the node's settings
  ansible.builtin.template:
    src: agent.env.j2
    dest: /etc/freshslot/nodes/{{ agent_instance }}.env
    mode: "0644"
  notify: Restart the agent

- name: Find the login user
  ansible.builtin.command: id -un
  become: false
  register: login_user
  check_mode: false
  changed_when: false

# The next task would create a user that does not exist.
- name: Check that applications' users exist
  ansible.builtin.shell: |
    id {{ item | quote }} && exit
    echo "Take that user out of freshslot_app_users. By default it is the login user." >&2
    exit 1
  loop: "{{ freshslot_app_users }}"
  check_mode: false
  changed_when: false

- name: Let applications' users reach the socket
  ansible.builtin.user:
    name: "{{ item }}"
    groups: [freshslot-agent]
    append: true
  loop: "{{ freshslot_app_users }}"

# Under babeld its unit does this, or each start of the agent would cut others' control paths.
- name: Set Wi-Fi up before the agent starts
  ansible.builtin.import_role:
    name: common
    tasks_from: wifi.yaml
  vars:
    unit: "{{ agent_unit }}"
    restart: Restart the agent
    script: "{{ '' if freshslot_babel else freshslot_wifi }}"

- name: Install the service
  ansible.builtin.import_role:
    name: common
    tasks_from: unit.yaml
  vars:
    unit_file: freshslot-agent@.service
    unit: "{{ agent_unit }}"
    restart: Restart the agent
    drop_ins:
      realtime: "{{ freshslot_realtime | bool }}"
      inject: "{{ agent_driver == 'inject' }}"
      kiss: "{{ agent_driver == 'kiss' }}"

- name: Install the bridges
  ansible.builtin.import_tasks: bridges.yaml
