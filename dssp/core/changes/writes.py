"""The generic writes: what each does to a draft, and what a client may not touch."""

import secrets
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ..model import arrays, generic
from ..model.faults import Fault, InvalidValue, Refused, TooLarge, suggest
from ..model.frozen import MAPPINGS, MISSING, SEQUENCES, FrozenDict, Secret, is_array, is_list
from ..model.plain import plain, weight
from ..model.pointer import Path, format_pointer, parse_pointer
from ..model.scalars import Shape
from ..model.shapes import Collection, Fixed, Member, Record, required
from .diff import addition, diff
from .draft import Draft
from .edits import Op, resolve, shape_at, truncate
from .search import equal, matching_keys

_MOST_OPERATIONS = 10_000
_MOST_COPIED = 8 * 2**20
_MOST_VISITED = 60_000_000  # enough for a patch to build a list of 10,000 entries one by one
_BYTES_PER_ENTRY = 200  # of an array, copied in the time that one entry of a list takes


def writability(shape: Shape, path: Path) -> bool | None:
    """True if all under the path is writable, False if it is sealed, None if its parts decide."""
    found: Shape | None = shape
    for key in path:
        if found is None:
            break
        record = required(found)
        member = record.members.get(key) if isinstance(record, Record) else None
        if member and member.field.writable is not None:
            return member.field.writable
        found = found.child(key)
    return None


def _not_writable(shape: Shape, path: Path) -> InvalidValue:
    members = shape.members.values() if isinstance(shape, Record) else ()
    names = ", ".join(member.name for member in members if member.field.writable)
    hint = f"Writable fields: {names}" if names else "Send the service one of its messages"
    return InvalidValue(f"this field is not writable. {hint}", path=format_pointer(path))


def _target(draft: Draft, pointer: Any) -> Path:
    """A path that a client is about to write."""
    if not isinstance(pointer, str):
        raise InvalidValue("a path must be a string")
    path = parse_pointer(pointer)
    if path and shape_at(draft.shape, path) and not writability(draft.shape, path):
        raise _not_writable(draft.shape, path)
    return path


def _check_ops(shape: Shape, state: Any, ops: Iterable[Op]) -> None:
    unset: set[Path] = set()  # write-once lists and arrays, which take several operations to set
    for op in ops:
        if not writability(shape, op.path):
            raise _not_writable(shape, op.path)
        found: Shape | None = shape
        for depth, key in enumerate(op.path, 1):
            record = required(found) if found else None
            member = record.members[key] if isinstance(record, Record) else None
            found = found.child(key) if found else None
            if not member or not (member.field.unique or member.field.once):
                continue
            if (path := op.path[:depth]) == op.path and op.kind != "edit":
                if arrays.equal(op.old, member.default()):
                    continue
            elif path in unset or _is_default_list(resolve(state, path), member):
                unset.add(path)
                continue
            what = "a key" if member.field.unique else "write-once"
            problem = f"this field is {what} and is already set"
            raise InvalidValue(problem, path=format_pointer(path))


def _is_default_list(value: Any, member: Member) -> bool:
    return is_list(value) and arrays.equal(value, member.default())


def _merge(draft: Draft, paths: Iterable[Path], patch: Any, *, entries: bool) -> None:
    """Merge a patch struct by struct and, with `entries`, into collections too (RFC 7386)."""
    ops: list[Op] = []

    def visit(shape: Shape, old: Any, path: Path, patch: Any) -> None:
        record, nested = required(shape), isinstance(patch, MAPPINGS)
        if nested and isinstance(record, Record) and old is not None:
            for name, value in patch.items():
                try:
                    member = record.member(name)
                except Fault as fault:
                    raise fault.within(*path) from None
                visit(member.shape, getattr(old, name), (*path, name), value)
        elif not path:
            raise shape.mismatch(patch)
        elif not writability(draft.shape, path):
            raise _not_writable(draft.shape, path)
        elif entries and nested and isinstance(old, MAPPINGS):
            for key, value in patch.items():
                item = shape.child(key) or shape
                if key in old and value is None:
                    ops.append(Op("remove", (*path, key), MISSING, old[key]))
                elif key in old:
                    visit(item, old[key], (*path, key), value)
                elif value is not None:
                    ops.append(addition(item, _without_nulls(value), (*path, key)))
        else:
            diff(shape, old, _without_nulls(patch) if entries else patch, path, ops)

    for path in paths:
        visit(shape_at(draft.shape, path) or draft.shape, draft.get(path), path, patch)
    draft.take(ops)


def _without_nulls(patch: Any) -> Any:
    if not isinstance(patch, MAPPINGS):
        return patch
    return {key: _without_nulls(value) for key, value in patch.items() if value is not None}


def _writable_part(shape: Shape, old: Any, new: Any) -> Any:
    """`new` where clients may write, and `old` elsewhere."""
    inner = required(shape)
    if isinstance(inner, Record) and old is not None and new is not None:
        fields = {}
        for name, member in inner.members.items():
            before, after = getattr(old, name), getattr(new, name)
            if member.field.writable is None:
                fields[name] = _writable_part(member.shape, before, after)
            else:
                fields[name] = after if member.field.writable else before
        return inner.build(fields)
    if isinstance(inner, Fixed) and old and new:
        return tuple(map(_writable_part, inner.items, old, new))
    if isinstance(inner, Collection) and isinstance(inner.item, Record) and old and new:
        if isinstance(old, MAPPINGS):
            return {k: _writable_part(inner.item, v, new.get(k)) for k, v in old.items()}
        given = [*new, *[None] * len(old)]
        return [_writable_part(inner.item, v, given[i]) for i, v in enumerate(old)]
    return old


def _diff_in_place(shape: Shape, old: Any, new: Any, path: Path, ops: list[Op]) -> None:
    """`diff`, but outside the writable fields no entry of a list counts as moved."""
    if old is new:
        return
    if isinstance(inner := required(shape), Record) and old is not None and new is not None:
        for name, member in inner.members.items():
            compare = diff if member.field.writable else _diff_in_place
            compare(member.shape, getattr(old, name), getattr(new, name), (*path, name), ops)
    elif isinstance(old, SEQUENCES) and isinstance(new, SEQUENCES) and len(old) == len(new):
        for key, before, after in zip(map(str, range(len(old))), old, new, strict=True):
            _diff_in_place(shape.child(key) or shape, before, after, (*path, key), ops)
    elif isinstance(old, MAPPINGS) and isinstance(new, MAPPINGS) and old.keys() == new.keys():
        for key, before in old.items():
            _diff_in_place(shape.child(key) or shape, before, new[key], (*path, key), ops)
    else:
        diff(shape, old, new, path, ops)


def _replace(draft: Draft, request: generic.ReplaceState) -> None:
    shape, given = draft.shape, request.state
    if isinstance(given, MAPPINGS) and isinstance(shape, Record):
        kept = (m.name for m in shape.members.values() if not m.field.writable)
        given = {**{name: getattr(draft.state, name) for name in kept}, **given}
    draft.update((), _writable_part(shape, draft.state, shape.load(given)))


def _patch(draft: Draft, request: generic.Patch) -> None:
    if not isinstance(request.operations, SEQUENCES):
        raise InvalidValue("a JSON Patch is a list of operations")
    if len(request.operations) > _MOST_OPERATIONS:
        raise TooLarge(f"a JSON Patch holds up to {_MOST_OPERATIONS} operations")
    copied = visited = 0
    draft.defer_key_checks()
    for index, step in enumerate(request.operations):
        try:
            _check_step(step)
            if _NEEDS[step["op"]] == "from":
                # A few dozen copies of a value into itself would otherwise fill any memory.
                copied += weight(draft.get(parse_pointer(step["from"])))
                if copied > _MOST_COPIED:
                    raise TooLarge(f"a JSON Patch copies and moves up to {_MOST_COPIED} bytes")
            for name in ("path", "from") if step["op"] == "move" else ("path",):
                visited += _entries_copied(draft.state, parse_pointer(step[name]))
            if visited > _MOST_VISITED:
                raise TooLarge(
                    "each operation copies the list or dict that it writes, and this patch has too "
                    "many for their size: split it, or keep the entries in a Mapping"
                )
            _patch_step(draft, step)
        except Fault as fault:
            fault.operation = index
            fault.detail += f" (operation {index} of the patch)"
            raise
    draft.check_keys()


def _entries_copied(value: Any, path: Path) -> int:
    """About how many entries a write at a path has to copy, or to read for their unique keys."""
    total, in_list = 0, False
    for key in path:
        in_list = in_list or isinstance(value, SEQUENCES)
        if type(value) is FrozenDict or (in_list and isinstance(value, (*MAPPINGS, *SEQUENCES))):
            total += len(value)
        elif is_array(value):
            return total + int(value.nbytes) // _BYTES_PER_ENTRY
        if (value := resolve(value, (key,))) is MISSING:
            break
    return total


_NEEDS = {
    "add": "value",
    "replace": "value",
    "test": "value",
    "remove": "path",
    "move": "from",
    "copy": "from",
}


def _check_step(step: Any) -> None:
    if not isinstance(step, Mapping) or not isinstance(kind := step.get("op"), str):
        raise InvalidValue('an operation is an object with "op" and "path"')
    if kind not in _NEEDS:
        raise InvalidValue(f'"{kind[:40]}" is not an operation{suggest(kind, _NEEDS)}')
    for name in ("path", _NEEDS[kind]):
        if name not in step or (name != "value" and not isinstance(step[name], str)):
            raise InvalidValue(f'"{kind}" needs "{name}"')


def _patch_step(draft: Draft, step: Mapping[str, Any]) -> None:
    kind = step["op"]
    if kind == "test":
        if not equal(plain(draft.get(parse_pointer(step["path"]))), step["value"]):
            raise Refused("the test failed: the value is different", path=step["path"])
        return
    path = _target(draft, step["path"])
    if kind == "remove":
        draft.remove(path)
    elif kind in ("add", "replace"):
        (draft.add if kind == "add" else draft.update)(path, step["value"])
    else:
        source = _target(draft, step["from"]) if kind == "move" else parse_pointer(step["from"])
        value = plain(draft.get(source))
        if kind == "move" and source == path:
            return
        if kind == "move" and path[: len(source)] == source:
            raise InvalidValue("a value cannot be moved into itself", path=step["path"])
        if kind == "move":
            draft.remove(source)
        draft.add(path, value)


def _add_entry(draft: Draft, request: generic.AddEntry) -> generic.Added:
    path = _target(draft, request.path)
    collection = draft.get(path)
    if not isinstance(collection, (*MAPPINGS, *SEQUENCES)) and not is_array(collection):
        raise InvalidValue("this is not a collection", path=request.path)
    # Random, so that a key is never given out again, even after a restart.
    key = secrets.token_hex(8) if isinstance(collection, MAPPINGS) else str(len(collection))
    draft.insert((*path, key), request.value)
    return generic.Added(key=key, path=format_pointer((*path, key)))


def _update_matching(draft: Draft, request: generic.UpdateMatching) -> generic.Matched:
    path = parse_pointer(request.path)
    keys = matching_keys(draft, path, request.where)
    if len(keys) > 1 and len(keys) * weight(request.value) > _MOST_COPIED:
        raise TooLarge(f"merging this into {len(keys)} entries would pass {_MOST_COPIED} bytes")
    _merge(draft, [(*path, key) for key in keys], request.value, entries=True)
    return generic.Matched(keys=tuple(keys))


def _delete_matching(draft: Draft, request: generic.DeleteMatching) -> generic.Matched:
    path = _target(draft, request.path)
    keys = matching_keys(draft, path, request.where)
    old = draft.get(path)
    if keys:
        draft.check_length_is_free((*path, keys[0]))
    if isinstance(old, SEQUENCES) and len(keys) > _MOST_OPERATIONS:  # each would shift the rest
        gone = set(map(int, keys))
        rest = type(old)(entry for index, entry in enumerate(old) if index not in gone)
        draft.take([Op("replace", path, rest, old)])
    else:
        ops = [Op("remove", (*path, key), MISSING, resolve(old, (key,))) for key in reversed(keys)]
        draft.take(ops)
    return generic.Matched(keys=tuple(keys))


_WRITES: dict[type, Callable[[Draft, Any], Any]] = {
    generic.ReplaceState: _replace,
    generic.UpdateFields: lambda draft, r: _merge(draft, [()], r.fields, entries=False),
    generic.MergePatch: lambda draft, r: _merge(draft, [()], r.patch, entries=True),
    generic.Patch: _patch,
    generic.InsertEntry: lambda draft, r: draft.insert(_target(draft, r.path), r.value),
    generic.UpdateEntry: lambda draft, r: draft.update(_target(draft, r.path), r.value),
    generic.UpsertEntry: lambda draft, r: draft.upsert(_target(draft, r.path), r.value),
    generic.DeleteEntry: lambda draft, r: draft.remove(_target(draft, r.path)),
    generic.AddEntry: _add_entry,
    generic.UpdateMatching: _update_matching,
    generic.DeleteMatching: _delete_matching,
}


def _writes_mask(op: Op) -> bool:
    """GET shows a secret as its mask, and sending that back must not replace it."""
    return isinstance(op.old, Secret) and op.value == Secret.MASK


def write(shape: Shape, state: Any, request: Any) -> tuple[Draft, Any]:
    """A generic write's effect on a state, and its reply."""
    draft = Draft(shape, state)
    reply = _WRITES[type(request)](draft, request)
    try:
        _check_ops(shape, state, draft.ops)
    except InvalidValue:
        if all(writability(shape, op.path) for op in draft.ops):
            raise
        # New values in the writable parts of a list's entries can look like a shift of the list.
        truncate(draft.ops, 0)
        _diff_in_place(shape, state, draft.state, (), draft.ops)
        _check_ops(shape, state, draft.ops)
    if any(map(_writes_mask, draft.ops)):
        ops, draft = draft.ops, Draft(shape, state)
        draft.take([op for op in ops if not _writes_mask(op)])
        truncate(ops, 0)
    draft.compact(since=0, base=state)
    return draft, reply
