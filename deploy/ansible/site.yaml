# Installs the controller and the agents of an inventory. See docs/guides/deploy.md.
- name: Check the inventory, then make keys and packages on this machine
  hosts: controller:agents
  gather_facts: false
  any_errors_fatal: true
  roles: [prepare]

- name: Route the control path, before the controller binds an address on it
  hosts: controller:agents
  become: true
  gather_facts: false
  force_handlers: true
  roles: [babel]

- name: Install the controller
  hosts: controller
  become: true
  gather_facts: false
  force_handlers: true
  any_errors_fatal: true
  roles: [controller]

- name: Install the agents
  hosts: agents
  become: true
  gather_facts: false
  force_handlers: true
  roles: [agent]
