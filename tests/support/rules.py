"""The interference rules, restated by name, and a small plug-in policy."""

import freshslot


def obeys(scenario, hops):
    """`hops` are the (flow, sender, receiver) of one slot, by name."""
    rule, linked = scenario.interference, {(k.sender, k.receiver) for k in scenario.links}
    senders, receivers = {hop[1] for hop in hops}, [hop[2] for hop in hops]
    used = {hop[1:] for hop in hops}
    if not used <= linked or len({hop[:2] for hop in hops}) != len(senders):
        return False
    for each in scenario.disturbs:
        hit = {s for s, r in used if r == each.receiver and each.only_from in (None, s)}
        if each.sender in senders and hit - {each.sender}:
            return False
    if rule.type == "single":
        return len(senders) <= 1
    if rule.type == "groups":
        return any(senders <= set(group) for group in rule.groups)
    if rule.type == "conflicts":
        return not any(one in used and other in used for one, other in rule.conflicts)
    if rule.type == "actions":
        listed = [{(h.flow, h.sender, h.receiver) for h in action} for action in rule.actions]
        return any(all({hop, (None, *hop[1:])} & action for hop in hops) for action in listed)
    once_each = len(senders | set(receivers)) == len(senders) + len(receivers)
    heard = [sum((sender, node) in linked for sender in senders) for node in receivers]
    return once_each and (rule.type == "primary" or set(heard) <= {1})


class Stalest(freshslot.Policy):
    def weigh(self, slot, candidates):
        return [each.weight * (each.receiver_age - each.sender_age) for each in candidates]
