"""What a version lets its users rely on, and what a later version has taken from them.

A surface maps each thing, such as a command or a metric, to what it `offers` and what it
`demands`. A later version may offer more and demand less.
"""

from prometheus_client.parser import text_string_to_metric_families

# Their values depend on the version, or on what happened to go wrong in a run.
_OPEN_LABELS = ("version", "event")


def losses(old, new):
    found = [f"{thing} is gone" for thing in old if thing not in new]
    for thing in old.keys() & new.keys():
        before, now = old[thing], new[thing]
        found += [f"{thing} lacks {each}" for each in {*before["offers"]} - {*now["offers"]}]
        found += [f"{thing} demands {each}" for each in {*now["demands"]} - {*before["demands"]}]
    return sorted(found)


def offering(offers):
    return {"offers": offers, "demands": []}


def json_surface(documents):
    return {
        title: offering({_path(place) for place, _ in _walk(data)})
        for title, data in documents.items()
    }


def metric_surface(scrape):
    surface = {}
    for family in text_string_to_metric_families(scrape):
        for sample in family.samples:
            offers = surface.setdefault(sample.name, offering({f"type {family.type}"}))["offers"]
            for label, value in sample.labels.items():
                offers.add(f"label {label}" if label in _OPEN_LABELS else f"label {label}={value}")
    return surface


def differences(old, new):
    """Where `new` does not hold the data of `old`. Added keys are no difference."""
    held = dict(_walk(new))
    return [
        f"{'.'.join(map(str, place))}: {value!r} became {held.get(place, 'nothing')!r}"
        for place, value in _walk(old)
        if place not in held or held[place] != value
    ]


def _walk(data, place=()):
    """Every place in JSON data, with its value or the outline of its container."""
    if isinstance(data, dict):
        outline, children = "an object", data.items()
    elif isinstance(data, list):
        outline, children = f"a list of {len(data)}", enumerate(data)
    else:
        outline, children = data, ()
    yield place, outline
    for key, child in children:
        yield from _walk(child, (*place, key))


def _path(place):
    return "".join("[]" if isinstance(step, int) else f".{step}" for step in place)
