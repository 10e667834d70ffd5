"""Write docs/api.md from the public docstrings: ``python -m tools.api_reference``."""

import inspect
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from docstring_parser import numpydoc

import gpudeconv as gd
from gpudeconv import errors, nn
from gpudeconv.methods import METHODS

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
_OPENING = "These names are public, and all else may change. `python -m tools.api_reference` builds this page."
_SECTIONS = {"param": "Parameters", "attribute": "Attributes", "returns": "Returns", "raises": "Raises"}


def public() -> Iterator[tuple[str, Any]]:
    """Each function and class, followed by a class's own methods and properties."""
    kinds = [name for name, own in vars(errors).items() if isinstance(own, type) and issubclass(own, Exception)]
    for module, names in ((gd, gd.__all__), (gd.psf, gd.psf.__all__), (nn, nn.__all__), (errors, kinds)):
        for name in names:
            if callable(thing := getattr(module, name)):
                yield f"{module.__name__}.{name}", thing
                for member in (own for own in vars(thing) if not own.startswith("_")):
                    if inspect.isroutine(own := getattr(thing, member)) or isinstance(own, property):
                        yield f"{name}.{member}", own


def _call(name: str, thing: Any) -> str:
    if isinstance(thing, type) and issubclass(thing, Exception):
        return f"class {thing.__name__}({', '.join(base.__name__ for base in thing.__bases__)})"
    signature = inspect.signature(thing)
    bare = [own.replace(annotation=own.empty) for own in signature.parameters.values() if own.name != "self"]
    return f"{name.rpartition('.')[2]}{signature.replace(parameters=bare, return_annotation=signature.empty)}"


def _entry(name: str, thing: Any) -> Iterator[str]:
    if not thing.__doc__:
        raise ValueError(f"{name} has no docstring")
    parsed = numpydoc.parse(thing.__doc__)
    yield f"{'##' if name.startswith('gpudeconv') else '###'} `{name}`"
    if callable(thing):
        yield f"```text\n{textwrap.fill(_call(name, thing), 100, subsequent_indent='    ')}\n```"
    yield from filter(None, (parsed.short_description, parsed.long_description))
    for key, title in _SECTIONS.items():
        if items := [item for item in parsed.meta if item.args[0] == key]:
            yield f"| {title} | type | |\n|---|---|---|\n" + "\n".join(map(_row, items))
    if example := inspect.cleandoc(thing.__doc__).partition("Examples\n--------\n")[2]:
        yield f"```pycon\n{example}\n```"


def _row(item: Any) -> str:
    name = getattr(item, "arg_name", "")
    return f"| {name and f'`{name}`'} | {item.type_name or ''} | {' '.join((item.description or '').split())} |"


def _options() -> Iterator[str]:
    yield "## The methods' options"
    yield "[Methods](methods.md) explains them. A default of None leaves the choice to the method."
    for name, method in METHODS.items():
        yield f"### `{name}`"
        lines = ["| option | default | |", "|---|---|---|"]
        for key, spec in method.specs().items():
            meaning = ": ".join(filter(None, (spec.summary.replace("|", r"\|"), ", ".join(spec.choices))))
            lines.append(f"| `{key}` | `{getattr(method, key)!r}` | {meaning} |")
        yield "\n".join(lines)


def page() -> str:
    return (
        "\n\n".join(["# API reference", _OPENING, *(part for own in public() for part in _entry(*own)), *_options()])
        + "\n"
    )


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
