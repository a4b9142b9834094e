"""What tests read off a testbed in virtual time."""


def frames_within(bed, seconds):
    before = bed.referee.counts["frames"]
    return bed.run(seconds).referee.counts["frames"] - before


def senders_within(bed, seconds):
    senders, radiate = set(), bed.radiate
    bed.radiate = lambda agent, *rest: (senders.add(agent.name), radiate(agent, *rest))
    bed.run(seconds).radiate = radiate
    return "".join(sorted(senders))


def notes(bed, kind):
    return [note.subject for note in bed.daemon.notes if note.kind == kind]


def choice_of(bed):
    return bed.daemon.logic.network.config.scenario.slot_choice
