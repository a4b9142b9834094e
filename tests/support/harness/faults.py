"""What may befall a virtual testbed. Each takes the bed, a generator, a node and a time span."""

from freshslot.daemon._edits import edited
from freshslot.scenario._load import scenario_from_data
from freshslot_agent.protocol import _messages as wire
from support.harness.networks import PAYLOAD_BYTES, POLICIES, random_flow

_CONFIGURATION = (wire.Hello, wire.Welcome, wire.NewAddress, wire.Who, wire.StatusReport)


def _meanwhile(bed, path, span, **values):
    for name, value in values.items():
        setattr(path, name, value)
        usual = path.usual_jitter if name == "jitter" else getattr(type(path), name)
        bed.world.at(bed.world.now + span, setattr, path, name, usual)


def delay(bed, rng, name, span):
    _meanwhile(bed, bed.paths[name], span, jitter=rng.choice([20_000, 200_000, 1_500_000]))


def drop(bed, rng, name, span):
    _meanwhile(bed, bed.paths[name], span, loss=rng.uniform(0.1, 0.9))


def duplicate(bed, rng, name, span):
    _meanwhile(bed, bed.paths[name], span, duplication=0.5, jitter=rng.choice([100, 100_000]))


def partition(bed, rng, name, span):
    for each in rng.sample(sorted(bed.paths), rng.randint(1, len(bed.paths))):
        setattr(bed.paths[each], rng.choice(["cut_until", "held_until"]), bed.world.now + span)


def crash_agent(bed, rng, name, span):
    bed.kill_agent(name)
    bed.world.at(bed.world.now + rng.choice([1000, span]), bed.start_agent, name)


def crash_controller(bed, rng, name, span):
    bed.kill_daemon()
    bed.world.at(bed.world.now + rng.choice([1000, span]), bed.start_daemon)


def crash_controller_unseen(bed, rng, name, span):
    """The node with the most grants keeps them, and does not hear that their run is over."""
    slots = {each: agent.logic.slots for each, agent in bed.agents.items() if agent.logic.slots}
    busiest = max(slots, key=lambda each: len(slots[each].to_send), default=name)
    bed.start_daemon()
    bed.paths[busiest].cut_until = bed.world.now + span


def stall(bed, rng, name, span):
    process = rng.choice([bed.daemon, bed.agents.get(name)])
    if process is not None:
        process.stall(rng.choice([span // 50, span // 10, span]))


def step_clock(bed, rng, name, span):
    if name in bed.agents:
        agent = bed.agents[name]
        agent.offset += rng.choice([-1, 1]) * int(10 ** rng.uniform(3, 9.5))
        agent.handle(agent.advance)


def break_radio(bed, rng, name, span):
    if name in bed.agents:
        bed.agents[name].set_radio(False)
        bed.world.at(bed.world.now + span, bed.agents[name].set_radio, True)


def lose_configuration(bed, rng, name, span):
    shapes = rng.sample(_CONFIGURATION, rng.randint(1, 3))
    _meanwhile(bed, bed.paths[name], span, lost_kinds=[wire.KINDS[each] for each in shapes])
    rng.choice([reload, readdress])(bed, rng, rng.choice(sorted(bed.paths)), span)


def readdress(bed, rng, name, span):
    bed.addresses[name] = f"{name}.{bed.world.now}"


def reload(bed, rng, name, span):
    """Flows come, go or are drawn anew, and nodes may be renumbered. The air stays as it is."""
    old, names = bed.scenario, sorted(bed.paths)
    links = [
        {"from": link.sender, "to": link.receiver, "reliability": link.reliability}
        for link in old.links
    ]
    flows = [random_flow(rng, f"f{number}", names, links) for number in range(3)]
    drawn = list(scenario_from_data({"links": links, "flows": flows}).flows)
    flows, at = list(old.flows), rng.randrange(len(old.flows))
    changed = rng.choice(["sampling", "sampling", "payload_bytes", "flow", "flows", "nodes"])
    if changed == "flows":
        kept = {flow.name: flow for flow in flows}
        flows = [kept.get(flow.name, flow) for flow in rng.sample(drawn, rng.randint(1, 3))]
    elif changed == "flow":
        flows[at] = drawn[0].model_copy(update={"name": flows[at].name})
    elif changed != "nodes":
        flows[at] = flows[at].model_copy(update={changed: getattr(drawn[0], changed)})
    nodes = tuple(rng.sample(old.nodes, len(names))) if changed == "nodes" else old.nodes
    bed.reload(old.model_copy(update={"flows": tuple(flows), "nodes": nodes}))


def command(bed, rng, name, span):
    action, value = rng.choice([("policy", None), ("weight", "3"), ("target", "60")])
    flow = rng.choice(bed.scenario.flows).name
    asked = wire.Command(wire.PROTOCOL, action, rng.choice(POLICIES), flow, None, value)
    bed.reload(edited(bed.scenario, asked)[0])


def pause(bed, rng, name, span):
    if (daemon := bed.daemon) is not None:
        daemon.handle(daemon.logic.set_paused, True)
        bed.world.at(bed.world.now + span, daemon.handle, daemon.logic.set_paused, False)


def publish(bed, rng, name, span):
    flow = rng.choice(bed.scenario.flows)
    if flow.source in bed.agents:
        size = PAYLOAD_BYTES * rng.choice([1, 5])
        bed.agents[flow.source].publish_marked(flow.name, size, rng.choice([0, span // 10, span]))


FAULTS = (
    delay,
    drop,
    duplicate,
    partition,
    crash_agent,
    crash_controller,
    crash_controller_unseen,
    stall,
    step_clock,
    break_radio,
    lose_configuration,
    readdress,
    reload,
    command,
    pause,
    publish,
)
