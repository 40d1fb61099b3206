"""Fails if a file of src/ imports from a higher layer, if files of src/ or of the engine import each other
in a circle, or if `unsafe` stands outside pg/. docs/code.md explains the layers.

    layers.py [SRC...]
"""

import graphlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path

# From the top down. A file is in the layer of the longest of these paths that it lies under.
LAYERS = [
    {"citus"},
    {"commands", "functions"},
    {"placeholders"},
    {"executor"},
    {"triggers"},
    {"format"},
    {"access", "placeholders/making", "placeholders/records"},
    {"locks"},
    {"catalog"},
    {"pg"},
]
DEPTH = {tuple(folder.split("/")): depth for depth, layer in enumerate(LAYERS) for folder in layer}
COMMENTS_AND_STRINGS = re.compile(r"""//[^\n]*|r(#+)".*?"\1|'(?:\\.|[^'\\])'|"(?:\\.|[^"\\])*" """.strip(), re.DOTALL)
TOKEN = re.compile(r"\w+|::|\S")
CHILD = re.compile(r"\bmod (\w+);")
EXPORT = re.compile(r"\bpub(?:\([\w ]+\))? use [^;]*;")
ROOT = Path(__file__).parents[1]

Module = tuple[str, ...]


def paths(code: str, starts: set[str]) -> Iterator[list[str]]:
    """Each path that begins with one of `starts`, with the groups of a `use` spelled out."""
    groups: list[list[str]] = []
    path: list[str] = []
    previous = ""
    for token in TOKEN.findall(code):
        if token == "{" and path and previous == "::":
            groups.append(path)
        elif token.isidentifier() and (previous in ("::", "{", ",") if path else token in starts and previous != "::"):
            path = [*path, token]
        elif token != "::":
            if len(path) > 1:
                yield path
            if token == "}" and groups:
                groups.pop()
            path = groups[-1] if groups else []
        previous = token


class Crate:
    def __init__(self, src: Path) -> None:
        self.code: dict[Module, str] = {}
        for file in sorted(src.glob("**/*.rs")):
            module = tuple(part for part in file.relative_to(src).with_suffix("").parts if part not in ("mod", "lib"))
            self.code[module] = COMMENTS_AND_STRINGS.sub(" ", file.read_text())
        self.exports: dict[Module, Module] = {}
        for module, code in self.code.items():
            for target in self.targets(module, " ".join(EXPORT.findall(code))):
                self.exports[(*module, target[-1])] = target

    def targets(self, module: Module, code: str) -> Iterator[Module]:
        """The items that this code of the module names, by their paths from the crate's root."""
        for path in paths(code, {"crate", "super", *CHILD.findall(self.code[module])}):
            ups = path.count("super")
            yield tuple(path[1:]) if path[0] == "crate" else (*module[: len(module) - ups], *path[ups:])

    def home(self, item: Module) -> Module:
        """The module that defines the item, through any `pub use`."""
        length = max(length for length in range(len(item) + 1) if item[:length] in self.code)
        exported = self.exports.get(item[: length + 1])
        return self.home(exported) if exported else item[:length]

    def imports(self, module: Module) -> set[Module]:
        return {self.home(item) for item in self.targets(module, EXPORT.sub(" ", self.code[module]))} - {module, ()}


def layer_of(module: Module) -> Module | None:
    return max((folder for folder in DEPTH if module[: len(folder)] == folder), key=len, default=None)


def layer_faults(crate: Crate) -> Iterator[str]:
    for module, code in crate.code.items():
        name, own = "/".join(module) or "lib", layer_of(module)
        if own != ("pg",) and re.search(r"\bunsafe\b", code):
            yield f"{name}: unsafe belongs in pg/"
        if own is None:
            if module:
                yield f"{name}: {module[0]} is in no layer"
            continue
        for other in filter(None, map(layer_of, sorted(crate.imports(module)))):
            if DEPTH[other] < DEPTH[own]:
                yield f"{name}: {'/'.join(own)} may not import {'/'.join(other)}"


def circles(crate: Crate) -> Iterator[str]:
    imports = {module: crate.imports(module) for module in crate.code}
    while True:
        try:
            graphlib.TopologicalSorter(imports).prepare()
        except graphlib.CycleError as error:
            circle: list[Module] = error.args[1][::-1]
            yield f"a circle of imports: {' -> '.join('/'.join(module) or 'lib' for module in circle)}"
            for module in circle:
                imports[module] = set()
        else:
            return


def faults(src: Path) -> Iterator[str]:
    crate = Crate(src)
    if ("pg",) in crate.code or (src / "pg").is_dir():
        yield from layer_faults(crate)
    yield from circles(crate)


if __name__ == "__main__":
    sources = [Path(argument) for argument in sys.argv[1:]] or [ROOT / "src", ROOT / "engine/src"]
    sys.exit("\n".join(dict.fromkeys(fault for src in sources for fault in faults(src))) or None)
