"""Apply a `ctl` command to a scenario, and check whether its targets can then be met."""

from freshslot.policies.registry import has_slots
from freshslot.scenario import values
from freshslot.scenario.model import Destination, Flow, Scenario
from freshslot.scenario.policy import parse_policy, policy_text
from freshslot.scenario.problems import Problem, listing, quote, suggest
from freshslot.scenario.read_flows import read_target, read_unit, read_weight
from freshslot.scenario.tree import Item
from freshslot_agent import InputError
from freshslot_agent.internal import wire


def edited(scenario: Scenario, command: wire.Command) -> tuple[Scenario, str]:
    """Return the scenario after the command, and the change in words."""
    action = command.action
    if action == "policy":
        policy = parse_policy(command.policy or "", is_argument=False)
        return scenario.model_copy(update={"policy": policy}), f"policy {policy_text(policy)}"
    if action not in ("target", "weight"):
        raise InputError(f"there is no command {quote(action)}; see `freshslot ctl --help`")
    try:
        flow = _flow(scenario, _item(command.flow))
        node = None if command.to is None else _node(flow, _item(command.to))
        value = _item(command.value)
        destinations = tuple(
            _set(goal, action, value, scenario.slot_s) if node in (None, goal.node) else goal
            for goal in flow.destinations
        )
    except Problem as problem:
        raise InputError(problem.describe(action)) from None
    changed = flow.model_copy(update={"destinations": destinations})
    flows = tuple(changed if other is flow else other for other in scenario.flows)
    where = quote(flow.name) + ("" if node is None else f" to {quote(node)}")
    return scenario.model_copy(update={"flows": flows}), f"{action} of {where} = {value.value}"


def why_targets_fail(scenario: Scenario) -> str | None:
    """Return what a bound proves, if anything. Targets that pass may still be too tight."""
    if all(goal.target is None for _, goal in scenario.pairs):
        return None
    if scenario.discovers_links:  # The bound needs the links.
        return None
    if not has_slots(scenario.policy.name):  # The bound counts a slot for each frame.
        return None
    from freshslot.study.bound import target_airtimes  # NumPy must not hold up the start.

    airtimes, hopeless = target_airtimes(scenario)
    pairs = [
        f"{quote(flow.name)} to {quote(goal.node)}"
        for (flow, goal), lost in zip(scenario.pairs, hopeless, strict=True)
        if lost
    ]
    if pairs:
        return (
            f"the target of {listing(pairs)} cannot be met, even with the channel to itself; "
            "raise it, or shorten the slot or the route"
        )
    if airtimes and sum(airtimes) > 1:
        return f"the targets cannot all be met, as they need {sum(airtimes):.0%} of the slots"
    return None


def _item(text: str | None) -> Item:
    return Item(text or "", 0, None)


def _flow(scenario: Scenario, item: Item) -> Flow:
    flows, name = {flow.name: flow for flow in scenario.flows}, values.name(item)
    if name not in flows:
        raise item.problem(f"there is no flow {quote(name)}; {suggest(name, flows, 'flows')}")
    return flows[name]


def _node(flow: Flow, item: Item) -> str:
    nodes, name = [goal.node for goal in flow.destinations], values.name(item)
    if name not in nodes:
        raise item.problem(
            f"flow {quote(flow.name)} does not go to {quote(name)}; it goes to {listing(nodes)}"
        )
    return name


def _set(goal: Destination, action: str, item: Item, slot_s: float) -> Destination:
    if action == "target":
        if values.text(item).strip().lower() == "none":
            return goal.model_copy(update={"target": None})
        asked = read_target(item, goal.weight, goal.cost, slot_s)
        return goal.model_copy(update={"target": asked, "target_unit": read_unit(item)})
    weight = read_weight(item)
    # A target bounds weight × cost, so unless it follows, it would ask for another age.
    target = None if goal.target is None else goal.target * weight / goal.weight
    return goal.model_copy(update={"weight": weight, "target": target})
