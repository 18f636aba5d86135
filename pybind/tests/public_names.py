"""Listing the package's public names, and telling whether a listing keeps an earlier one."""

import argparse
import ast
import importlib
import inspect

from troth.coordinator import _command, _metrics, _worker

MODULES = ["troth", "troth.aio", "troth.coordinator", "troth.datamanager", "troth.pytest_plugin"]
# Instances of the other classes come only from Troth.
CONSTRUCTED = {"Barrier", "Call", "Coordinator", "Step"}
PROTOCOLS = {f"__{a}{name}__" for a in ["", "a"] for name in ["enter", "exit", "iter", "next"]}


def listing():
    """A line for each name, which is `NAME` or `NAME = SIGNATURE`."""
    lines = ["troth.__version__", *_flags(_command._parser()), *_worker_metrics()]
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            lines += _describe(f"{module.__name__}.{name}", getattr(module, name))
    return sorted(set(lines))


def _describe(path, value):
    if not inspect.isclass(value):
        yield _line(path, value)
        return
    yield f"{path} = {_signature(value)}" if value.__name__ in CONSTRUCTED else path
    if issubclass(value, Exception):
        yield from (f"{path} is a {base.__name__}" for base in value.__mro__[1:-3])
    for kind in (kind for kind in value.__mro__ if kind.__module__.startswith("troth")):
        for name in [*vars(kind), *inspect.get_annotations(kind)]:
            if name in PROTOCOLS:
                yield f"{path}.{name}"
            elif not name.startswith("_"):
                yield _line(f"{path}.{name}", getattr(value, name, None), is_member=True)


def _line(path, value, is_member=False):
    if not inspect.isfunction(value):
        return path
    return f"{path} = {_signature(value.__get__(object()) if is_member else value)}"


def _signature(fn):
    parameters = inspect.signature(fn).parameters.values()
    bare = inspect.Signature([it.replace(annotation=it.empty) for it in parameters])
    return f"{'async ' if inspect.iscoroutinefunction(fn) else ''}{bare}"


def _flags(parser):
    for action in parser._actions:
        yield from (f"{parser.prog} {flag}" for flag in action.option_strings)
        if isinstance(action, argparse._SubParsersAction):
            yield from (line for each in action.choices.values() for line in _flags(each))


def _worker_metrics():
    idle = _worker.Worker(None, threads=1, interval=1)
    for metric in _metrics._WorkerCollector(idle).collect():
        yield from (f"metric {it.name}{{{','.join(it.labels)}}}" for it in metric.samples)


def broken(released, current):
    """The lines of `released` that a program could no longer rely on."""
    signatures = {name: signature for name, _, signature in (it.partition(" = ") for it in current)}

    def is_kept(line):
        name, _, old = line.partition(" = ")
        new = signatures.get(name)
        return new is not None and (not old or (new and _takes_the_calls_of(old, new)))

    return [line for line in released if not is_kept(line)]


def _takes_the_calls_of(old, new):
    if old.startswith("async") != new.startswith("async"):
        return False
    (old_ways, old_defaults), (new_ways, new_defaults) = _parameters(old), _parameters(new)
    required = {name for name, it in new_defaults.items() if it is None}
    return (
        old_ways <= new_ways
        and required <= old_defaults.keys()
        and all(it in (None, new_defaults[name]) for name, it in old_defaults.items())
    )


def _parameters(signature):
    """Each way in which an argument may be given, and each parameter's default, as text."""
    args = ast.parse(f"def f{signature.removeprefix('async ')}: pass").body[0].args
    placed = [it.arg for it in args.posonlyargs + args.args]
    named = [it.arg for it in args.args + args.kwonlyargs]
    rest = [mark for mark, it in [("*", args.vararg), ("**", args.kwarg)] if it]
    values = [None] * (len(placed) - len(args.defaults)) + args.defaults + args.kw_defaults
    names = placed + [it.arg for it in args.kwonlyargs]
    defaults = {name: it and ast.unparse(it) for name, it in zip(names, values, strict=True)}
    return {*enumerate(placed), *named, *rest}, defaults
