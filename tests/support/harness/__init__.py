"""The real controller and node logic in virtual time, under faults and a referee.

The referee knows the true time, and fails a seed that breaks one of these rules:

- `grant`, `burst`, `horizon`: No agent sends outside its grant, and no grant is for a slot that
  has ended or is too far ahead.
- `overlap`: No conflicting frames overlap.
- `lease`, `duty`, `clock`: No node sends after its lease, beyond its duty cycle, or on a clock
  outside its margin.
- `belief`: The controller never believes a node fresher than it is, once it knows of a restart.
- `fate`: Every grant gets one true fate.
- `payload`: A subscriber gets only what was published, and never as younger than it is.
- `age`, `summary`: No reported age is too fresh by more than 1 ms plus the clock error, or too old
  by more than a few slots, a trip and its source's clock error. The summary follows from them.
- `nonce`: No flooded frame repeats one.
- `flood`: Without the controller and one node, each connected pair gets updates, also in islands.
- `starved`: After the faults, each pair's true mean age is within three times the simulated one,
  plus ten slots.
- `recovery`: The latest scenario comes into force, and a last sample arrives.
- `messages`, `order`, `lifetime`: In a `MessageTrial`, each reliable message arrives once, in order
  and in time, or its publisher is told. Only a restart of both ends may lose an unread one.

A rule is relaxed only for the nodes that a fault touched. A wrong clock excuses a node's frames
and dates until it has been right for 2 s, but a node that can hear the time must stop within 10 s.
A step too small to see may put a clock wrong by as much for one holdover. For 2.5 s after a stall,
a restart or lost messages, a node's reported ages may be too old. Beacons that were held up may
have a wrong fate. Under discovery and `two-hop`, frames may overlap once nodes have moved, been
walled off or had a clock step, since a sender disturbs before it is heard. They may also overlap
the turns of a node on a lease that a controller without a checkpoint cannot know of.
Scheduled frames may collide while a flood contends with them, and an update that a flood brought
may be reported 1 s late and 0.2 s too old.
"""
