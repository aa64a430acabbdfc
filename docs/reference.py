"""Write the reference pages from the docstrings: `python docs/reference.py`."""

import enum
import inspect
import itertools
import re
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import jaxcg

MARK = "<!-- docs/reference.py writes the rest of this page from the docstrings. -->"
WIDTH = 100

# By the part of the package that defines a name. The first takes whatever is left.
SECTIONS = {
    "jaxcg": "Solving",
    "jaxcg.frontends.optax": "Optax",
    "jaxcg.manifolds": "Manifolds",
    "jaxcg.rules": "Rules and restarts",
    "jaxcg.line_search": "Line searches",
}


def pages() -> dict[Path, str]:
    """Each page as it should be: its own introduction, and then what the docstrings say."""
    parts = {"api.md": library(), "api-bench.md": bench(), "rules.md": rules()}
    paths = {Path(__file__).with_name(name): rest for name, rest in parts.items()}
    return {
        path: "\n\n".join([path.read_text("utf-8").partition(MARK)[0] + MARK, *rest]) + "\n"
        for path, rest in paths.items()
    }


def library() -> Iterator[str]:
    sections: dict[str, list[str]] = {title: [] for title in SECTIONS.values()}
    for name, value in exported(jaxcg):
        home = "jaxcg.rules" if value is jaxcg.RULES else value.__module__
        sections[SECTIONS[max(filter(home.startswith, SECTIONS), key=len)]] += entry(name, value)
    for title, entries in sections.items():
        yield from (f"## {title}", *entries)


def bench() -> Iterator[str]:
    for module in jaxcg.bench, jaxcg.problems:
        yield from (f"## `{module.__name__}`", described(module))
        for name, value in exported(module):
            yield from entry(name, value)


def rules() -> Iterator[str]:
    for module, family in itertools.groupby(dict.fromkeys(jaxcg.RULES.values()), inspect.getmodule):
        title = module.__name__.rpartition(".")[2].replace("_", "-").capitalize()
        yield from (f"## {title}", described(module))
        for rule in family:
            names = " or ".join(f"`{name}`" for name, other in jaxcg.RULES.items() if other is rule)
            options = "".join(f"\n\nOption: `{option}`." for option in parameters(rule)[1:])
            yield f"**{names}.** {described(rule)}{options}"


def exported(module: ModuleType) -> Iterator[tuple[str, Any]]:
    """Functions first, and a submodule's names in its place."""
    for name in sorted(module.__all__, key=lambda name: not name.islower()):
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from exported(value)
        else:
            yield f"{module.__name__}.{name}", value


def entry(name: str, value: Any) -> Iterator[str]:
    yield f"### `{name.rpartition('.')[2]}`"
    if isinstance(value, Mapping):
        keys = ", ".join(f"`{key}`" for key in value)
        yield textwrap.fill(f"`{name}` is a read-only mapping, with the keys {keys}.", WIDTH)
        return
    is_class = inspect.isclass(value)
    only_read = is_class and (issubclass(value, enum.Enum | tuple) or inspect.isabstract(value))
    call = name if only_read else f"{name}({', '.join(parameters(value))})"
    yield f"```text\n{textwrap.fill(call, WIDTH, subsequent_indent='    ')}\n```"
    yield described(value)
    if is_class and (own := list(members(value))):
        yield from ("**Members**", "\n".join(own))


def members(cls: type) -> Iterator[str]:
    for name, member in vars(cls).items():
        is_method = inspect.isfunction(member)
        if not name.startswith("_") and (is_method or type(member) is property) and member.__doc__:
            call = f"({', '.join(parameters(member)[1:])})" if is_method else ""
            yield f"- `{name}{call}`: {' '.join(member.__doc__.split())}"


def parameters(function: Any) -> list[str]:
    """Without annotations, which print as expanded aliases, and differently in each Python."""
    public = [p for p in inspect.signature(function).parameters.values() if p.name[0] != "_"]
    text = str(inspect.Signature([p.replace(annotation=p.empty) for p in public]))
    return re.sub(r"<.*?>", "...", text)[1:-1].split(", ")


def described(value: Any) -> str:
    """A docstring, with its Google-style sections in Markdown."""

    def section(match: re.Match[str]) -> str:
        title, body = match[1], textwrap.dedent(match[2])
        if title == "Examples":
            body = f"```pycon\n{body}\n```"
        elif title != "Returns":
            body = re.sub(r"^(\*{0,2}\w+):", r"- `\1`:", body, flags=re.M)
        return f"**{title.replace('Args', 'Arguments')}**\n\n{body}"

    return re.sub(r"^(\w+):\n((?:\n*    .*)+)", section, inspect.getdoc(value), flags=re.M)


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
