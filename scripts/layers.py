"""Fails if a module of src/ imports from its own or a higher layer, if files import each other in a
circle, or if `unsafe` stands outside pg/. docs/code.md explains the layers.

    layers.py [SRC]
"""

import graphlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path

LAYERS = [{"shards"}, {"define", "update", "inspect"}, {"run"}, {"format", "store"}, {"catalog"}, {"pg"}]
DEPTH = {module: depth for depth, layer in enumerate(LAYERS) for module in layer}
COMMENTS_AND_STRINGS = re.compile(r"""//[^\n]*|r(#+)".*?"\1|'(?:\\.|[^'\\])'|"(?:\\.|[^"\\])*" """.strip(), re.DOTALL)
TOKEN = re.compile(r"\w+|::|\S")


def paths(code: str) -> Iterator[list[str]]:
    """Each path from `crate` or `super`, with the groups of a `use` spelled out."""
    groups: list[list[str]] = []
    path: list[str] = []
    previous = ""
    for token in TOKEN.findall(code):
        if token == "{" and path and previous == "::":
            groups.append(path)
        elif token.isidentifier() and (token in ("crate", "super") or path) and (not path or previous in "::{,"):
            path = [*path, token]
        elif token != "::":
            if path:
                yield path
            if token == "}" and groups:
                groups.pop()
            path = groups[-1] if groups else []
        previous = token


def faults(src: Path) -> Iterator[str]:
    imports: dict[str, set[str]] = {}
    for file in sorted(src.glob("**/*.rs")):
        name = file.relative_to(src)
        own = [part for part in name.with_suffix("").parts if part not in ("mod", "lib")]
        code = COMMENTS_AND_STRINGS.sub(" ", file.read_text())
        if own[:1] != ["pg"] and re.search(r"\bunsafe\b", code):
            yield f"{name}: unsafe belongs in pg/"
        if own and own[0] not in DEPTH:
            yield f"{name}: {own[0]} is in no layer"
            continue
        for path in paths(code) if own else ():
            ups = path.count("super")
            target = path[1:] if path[0] == "crate" else own[:-ups] + path[ups:]
            if target and target[0] != own[0] and DEPTH.get(target[0], len(LAYERS)) <= DEPTH[own[0]]:
                yield f"{name}: {own[0]} may not import {target[0]}"
            elif len(own) > 1 and target[:2] != own and (src / "/".join(target[:2])).with_suffix(".rs").exists():
                imports.setdefault("/".join(own), set()).add("/".join(target[:2]))
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        yield f"a circle of imports: {' <- '.join(error.args[1])}"


if __name__ == "__main__":
    found = dict.fromkeys(faults(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "src"))
    sys.exit("\n".join(found) or None)
