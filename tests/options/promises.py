"""What docs/how-to/subscriptions.md promises, checked on plain JSON with none of dssp's code."""

import itertools

import jsonpatch

ABSENT = "<absent>"
XPATH = "Gate > 0"
_OPERATIONS = {"changed": "replace", "created": "add", "deleted": "remove"}


def keys_of(pointer):
    return tuple(pointer.split("/")[1:])


def at(value, keys):
    for key in keys:
        if isinstance(value, list):
            value = dict(zip(map(str, itertools.count()), value, strict=False))
        value = value.get(key, ABSENT) if isinstance(value, dict) else ABSENT
    return value


def near(a, b, deadband):
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(near(a[key], b[key], deadband) for key in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(near, a, b, [deadband] * len(a)))
    return a == b or (isinstance(a, float) and isinstance(b, float) and abs(a - b) < deadband)


def changes(old, new, keys):
    """What any account of a change must mention, as (operation, place). In a list, None is any."""
    if old == new:
        return
    if ABSENT in (old, new):
        yield "add" if old == ABSENT else "remove", keys
    elif isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from changes(old.get(key, ABSENT), new.get(key, ABSENT), (*keys, key))
    elif isinstance(old, list) and isinstance(new, list):
        if len(old) != len(new):
            yield "add" if len(new) > len(old) else "remove", (*keys, None)
    else:
        yield "replace", keys


def check(options, history, events):
    """`history` starts at the state that the subscriber had, or got in its first event."""
    path = keys_of(options.get("path", ""))
    assert not any(event["resync"] for event in events), "nothing here is large enough for that"
    if "count" in options:
        assert len(events) <= options["count"]
        if len(events) == options["count"]:
            history = [each for each in history if each.number <= events[-1]["revision"]]
    if "since" not in options:
        first, *events = events
        assert first["patch"] == [{"op": "replace", "path": "", "value": history[0].state}]
    numbers = [event["revision"] for event in events]
    assert numbers == sorted(set(numbers))

    judged = [each for each in history[1:] if "xpath" not in options or each.state["gate"] > 0]
    steps = [
        (before, after)
        for before, after in itertools.pairwise([history[0], *judged])
        if "messages" not in options or after.messages & set(options["messages"])
    ]
    _check_nothing_unwanted(options, path, steps, events)
    if not (path or "kinds" in options):
        notices = [after.number for _, after in steps if "Knock" in after.messages]
        assert [event["revision"] for event in events if event["verb"] == "SUBMIT"] == notices
    if "messages" not in options and len(options.get("kinds", _OPERATIONS)) == len(_OPERATIONS):
        _check_copy(options, path, history[0], steps, events)
    else:
        _check_each_change_is_told(options, path, steps, events)
    if not options.keys() & {"path", "kinds", "deadband", "min_interval", "latest"}:
        assert numbers == [after.number for _, after in steps]
    if not options.keys() & {"path", "kinds", "deadband"}:
        _check_each_message_is_named(steps, events)


def _operations(options):
    return {_OPERATIONS[kind] for kind in options.get("kinds", _OPERATIONS)}


def _check_nothing_unwanted(options, path, steps, events):
    states = {after.number: after.state for _, after in steps}
    for event in events:
        assert event["revision"] in states
        assert event.get("state", states[event["revision"]]) == states[event["revision"]]
        for step in event["patch"]:
            assert step["op"] in _operations(options)
            assert all(a == b for a, b in zip(keys_of(step["path"]), path, strict=False))


def _check_copy(options, path, start, steps, events):
    """A copy is right after each event, and is never further behind than the options allow."""
    copy, by_number = start.state, {event["revision"]: event for event in events}
    merges = options.keys() & {"min_interval", "latest"}
    for _, after in steps:
        if event := by_number.get(after.number):
            copy = jsonpatch.apply_patch(copy, event["patch"])
            assert at(copy, path) == at(after.state, path), after.number
        elif not merges or after is steps[-1][1]:
            assert near(at(copy, path), at(after.state, path), options.get("deadband", 0))


def _check_each_change_is_told(options, path, steps, events):
    """In the first event from its revision on: as itself, or in a container that comes whole."""
    for before, after in steps:
        event = next((each for each in events if each["revision"] >= after.number), {"patch": []})
        told = [(step["op"], keys_of(step["path"]), step.get("value")) for step in event["patch"]]
        for operation, place in changes(at(before.state, path), at(after.state, path), path):
            old, new = at(before.state, place), at(after.state, place)
            may_wait = "deadband" in options and isinstance(new, float) and operation == "replace"
            if operation not in _operations(options) or may_wait:
                continue
            found = [each for each in told if _covers(each[0], each[1], operation, place)]
            # Taking an entry out and putting another in its place is no replacement.
            swaps = after.messages & {"Patch"} or ("kinds" in options and not _is_field(place))
            assert found or (operation == "replace" and swaps), (after.number, operation, place)
            if place == ("level",) and event["revision"] == after.number:
                assert found[-1][2] == new != old


def _is_field(place):
    return len(place) == 1 or place[-1] == "mass"


def _covers(told, told_at, operation, place):
    if place[-1] is None and told_at[:-1] == place[:-1]:
        return told == operation
    if told_at == place:
        return told in (operation, "replace") or operation == "replace"
    return told_at == place[: len(told_at)]


def _check_each_message_is_named(steps, events):
    for _, after in steps:
        event = next(each for each in events if each["revision"] >= after.number)
        assert after.messages - {"Patch"} <= {event["message"], *event.get("messages", ())}
