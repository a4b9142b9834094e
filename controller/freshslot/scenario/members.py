"""Give each node its flows under `sources: all` and `to: all`, whenever the nodes change."""

from collections.abc import Iterator, Sequence

from freshslot.scenario import limits, spelling
from freshslot.scenario.model import Flow, Node, Scenario
from freshslot.scenario.problems import quote
from freshslot_agent import InputError


def with_nodes(scenario: Scenario, names: Sequence[str]) -> Scenario:
    """Return the scenario with exactly these nodes, and with the flows that they call for.

    Nodes that are appended change no flow's number, and edits of weights and targets are kept.
    Only a node that no other key of the scenario names may be left out.
    """
    known = {node.name: node for node in scenario.nodes}
    for name in names:
        if name not in known and spelling.keyword(name) == "all":
            raise InputError(f"{quote(name)} stands for every node; give the node another name")
    made_before = {flow.name for flow in template_flows(scenario.flow_templates, list(known))}
    stated = [flow for flow in scenario.flows if flow.name not in made_before]
    edited = {flow.name: flow for flow in scenario.flows if flow.name in made_before}
    made = [edited.get(flow.name, flow) for flow in template_flows(scenario.flow_templates, names)]
    flows = [among(flow, names) for flow in (*stated, *made) if flow.source in names]
    flows = [flow for flow in flows if flow.destinations]
    if obstacle := flows_obstacle(flows):
        raise InputError(obstacle)
    nodes = tuple(known.get(name) or Node(name=name) for name in names)
    return scenario.model_copy(update={"nodes": nodes, "flows": tuple(flows)})


def without_joining(scenario: Scenario) -> Scenario:
    """Return the scenario with the flows that it has now, each stated for itself."""
    flows = tuple(flow.model_copy(update={"to_all": None}) for flow in scenario.flows)
    return scenario.model_copy(update={"flows": flows, "flow_templates": ()})


def template_flows(templates: Sequence[Flow], names: Sequence[str]) -> Iterator[Flow]:
    """Yield the flows node by node, so that those of a node that joins come last."""
    for source in names:
        for template in templates:
            if (flow := from_source(template, source, names)).destinations:
                yield flow


def from_source(template: Flow, source: str, names: Sequence[str]) -> Flow:
    name = f"{template.name}/{source}" if template.name else source
    return among(template.model_copy(update={"name": name, "source": source}), names)


def among(flow: Flow, names: Sequence[str]) -> Flow:
    """Return the flow with its destinations among these nodes, and without its own source."""
    goals = {goal.node: goal for goal in flow.destinations}
    if flow.to_all is None:
        kept = [goal for goal in flow.destinations if goal.node in names]
    else:
        kept = [goals.get(name) or flow.to_all.model_copy(update={"node": name}) for name in names]
    destinations = tuple(goal for goal in kept if goal.node != flow.source)
    return flow.model_copy(update={"destinations": destinations})


def flows_obstacle(flows: Sequence[Flow]) -> str | None:
    """Say why these flows cannot be in one scenario, or return None."""
    if len(flows) > limits.FLOWS:
        return f"there would be more flows than the limit of {limits.FLOWS:,}; use fewer"
    if sum(len(flow.destinations) for flow in flows) > limits.PAIRS:
        return (
            f"there would be more flow-destination pairs than the limit of {limits.PAIRS:,}; "
            "use fewer"
        )
    taken: set[str] = set()
    for flow in flows:
        if len(flow.name) > limits.NAME_CHARACTERS:
            return (
                f"the flow of {quote(flow.source)} would have a name of over "
                f"{limits.NAME_CHARACTERS} characters; shorten the node's name or the flow's"
            )
        if flow.name in taken:
            return f"two flows would be called {quote(flow.name)}; give one another `name`"
        taken.add(flow.name)
    return None
