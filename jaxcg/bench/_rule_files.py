"""Rules as the command line names them: `hfg`, or `my_file.py:my_rule`."""

import runpy
import sys
from pathlib import Path

import jaxcg
from jaxcg.bench._blame import blaming
from jaxcg.bench._selection import Rule, label_rules


def load_rules(specs: list[str]) -> dict[str, Rule]:
    """A rule from a file is labelled by its own name, and by the file too if that is taken."""
    specs = list(dict.fromkeys(specs))
    names = [spec.rpartition(":")[2] for spec in specs]
    rules: dict[str, Rule] = {}
    for spec, name in zip(specs, names, strict=True):
        if spec.endswith(".py"):
            raise ValueError(f"Say which function in the file is the rule, as in {spec}:my_rule.")
        if ":" not in spec:
            rules |= label_rules(spec)
        else:
            taken = names.count(name) > 1 or name.lower() in [*jaxcg.RULES, "auto"]
            rules[spec if taken else name] = _load(Path(spec.rpartition(":")[0]).expanduser(), name)
    return rules


def _load(path: Path, name: str) -> Rule:
    if not path.is_file():
        raise ValueError(f"There is no file {str(path)!r} to take the rule {name!r} from.")
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)  # as for a script, so that it can import its neighbours
    try:
        with blaming(f"Loading {path}"):
            namespace = runpy.run_path(str(path))
    finally:
        sys.path.remove(folder)
    if not callable(namespace.get(name)):
        functions = ", ".join(key for key, value in namespace.items() if callable(value))
        raise ValueError(f"{path} has no function {name!r}. It has: {functions or 'none'}.")
    return namespace[name]
