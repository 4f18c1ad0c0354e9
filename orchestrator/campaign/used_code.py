"""The Python code that a system uses, read without running it.

Comments, docstrings and layout are no part of it, nor are the definitions that it never refers to. So a proxy
and a target can share a file, and each is changed only by an edit of its own.
"""

import ast
import inspect
import os
import textwrap
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

EVERYTHING = "*"  # in place of a name
MAIN = "__main__"  # in place of a name: what a script does besides
NOTHING = ""  # in place of a name: only what loading the file does
REFLECTION = {"globals", "eval", "exec"}  # with these, any definition may be used
UNREADABLE = (SyntaxError, ValueError, RecursionError)

Use = tuple[str, str]  # a name, and the attribute that is taken from it


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _outline(node: Any) -> str:
    """Like `ast.dump`, but the same in every version of Python, which differ in their empty fields."""
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if isinstance(node, ast.AST):
        parts = (f"{name}={_outline(value)}" for name, value in ast.iter_fields(node) if value)
        return f"{type(node).__name__}({','.join(parts)})"
    if isinstance(node, list):
        return f"[{','.join(_outline(item) for item in node if not _is_docstring(item))}]"
    return str(node)


def _statements(tree: ast.Module) -> Iterator[ast.stmt]:
    """With an import of its own for each name."""
    for node in tree.body:
        if isinstance(node, ast.Import):
            yield from (ast.Import([alias]) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (ast.ImportFrom(node.module, [alias], node.level) for alias in node.names)
        elif not _is_docstring(node):
            yield node


def _bound(alias: ast.alias) -> str:
    return alias.asname or alias.name.partition(".")[0]


def _defined(node: ast.stmt) -> set[str]:
    """The names that it does nothing but bind. Any other statement may affect every system of the file."""
    match node:
        case ast.FunctionDef() | ast.AsyncFunctionDef() | ast.ClassDef():
            return {node.name}
        case ast.Import(names=[alias]) | ast.ImportFrom(names=[alias]) if alias.name != "*":
            return {_bound(alias)}
        case ast.Assign() | ast.AnnAssign() | ast.AugAssign():
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            parts = [part for target in targets for part in ast.walk(target)]
            if not any(isinstance(part, ast.Attribute | ast.Subscript) for part in parts):
                return {part.id for part in parts if isinstance(part, ast.Name)}
        case ast.If(
            test=ast.Compare(ast.Name("__name__"), [ast.Eq()], [ast.Constant("__main__")]), orelse=[]
        ):
            return {MAIN}
    return set()


def _uses(parts: Iterable[ast.AST]) -> set[Use]:
    """`parts` are as `ast.walk` gives them, each before what it holds."""
    uses, attributes = set(), {}
    for part in parts:
        if isinstance(part, ast.Attribute):
            attributes[part.value] = part.attr
        elif isinstance(part, ast.Name):
            uses.add((part.id, attributes.get(part, EVERYTHING)))
    return uses


class _Statement:
    """One of a file's top level."""

    def __init__(self, node: ast.stmt) -> None:
        parts = list(ast.walk(node))
        self.defines, self.uses, self.outline = _defined(node), _uses(parts), _outline(node)
        self.imports = [part for part in parts if isinstance(part, ast.Import | ast.ImportFrom)]
        self.texts = [
            part.value for part in parts if isinstance(part, ast.Constant) and isinstance(part.value, str)
        ]
        self.is_import = isinstance(node, ast.Import | ast.ImportFrom)
        decorators = (part for each in getattr(node, "decorator_list", ()) for part in ast.walk(each))
        self.decorators = {name for name, _ in _uses(decorators)}


class _Module:
    def __init__(self, source: bytes) -> None:
        try:
            with warnings.catch_warnings(action="ignore"):
                self.statements = list(map(_Statement, _statements(ast.parse(source))))
        except UNREADABLE:  # another Python may have another grammar, and then every byte counts
            self.statements = [_Statement(ast.Expr(ast.Constant(source)))]
        self.defining = defaultdict(list)
        for statement in self.statements:
            for name in statement.defines:
                self.defining[name].append(statement)
        # A decorator of the file's own may enter a function in a table, where it is found without its name.
        own = {name for each in self.statements if not each.is_import for name in each.defines}
        self.always_used = [each for each in self.statements if not each.defines or each.decorators & own]
        # An import that nothing refers to is there for its effects, such as registering an environment.
        mentioned = {name for each in self.statements for name, _ in each.uses}
        self.idle_imports = [
            each.imports[0] for each in self.statements if each.is_import and not each.defines & mentioned
        ]


_parsed = lru_cache(maxsize=2048)(_Module)


def module_files(module: str, roots: Sequence[Path]) -> list[Path]:
    """The files of its packages, and last its own. Empty unless it lies in one of `roots`."""
    parts = module.split(".") if module else []
    for root in roots:
        place = root.joinpath(*parts)
        for file in (place / "__init__.py", *([place.with_name(f"{place.name}.py")] if parts else [])):
            if os.path.isfile(file):
                packages = (root.joinpath(*parts[:n], "__init__.py") for n in range(1, len(parts)))
                return [*filter(os.path.isfile, packages), file]
    return []


class UsedCode:
    """What `name` uses of its file, and of the modules that it imports. With no name, the file is a script.

    Modules are looked for beside the file, in its package, and in `home` and `home/src`; not among installed ones.
    """

    def __init__(self, file: Path, name: str | None, home: Path) -> None:
        top = file.parent
        while os.path.isfile(top / "__init__.py") and top != top.parent:
            top = top.parent
        self._roots = tuple(
            root for root in (file.parent, top, home, home / "src") if not root.name.endswith("-packages")
        )
        self._find = cache(module_files)
        self._modules: dict[Path, _Module] = {}
        self._used: dict[Path, set[_Statement]] = defaultdict(set)
        self._asked: set[tuple[Path, str, str]] = set()
        self._waiting: list[tuple[Path, str, str]] = []
        for wanted in (EVERYTHING, MAIN) if name is None else (name.partition(".")[0],):
            self._ask(file, wanted)
        while self._waiting:
            self._answer(*self._waiting.pop())

    def _statements(self, file: Path) -> list[_Statement]:
        """In an order that moving a definition doesn't change."""
        used = (each for each in self._modules[file].statements if each in self._used[file])
        return sorted(used, key=lambda each: sorted(each.defines))

    @property
    def outlines(self) -> dict[Path, str]:
        return {file: "\n".join(each.outline for each in self._statements(file)) for file in self._modules}

    @property
    def texts(self) -> list[tuple[Path, str]]:
        """The string literals, each with its file."""
        return sorted(
            {(file, text) for file, used in self._used.items() for each in used for text in each.texts}
        )

    def _ask(self, file: Path, name: str, attribute: str = EVERYTHING) -> None:
        if (question := (file, name, attribute)) not in self._asked:
            self._asked.add(question)
            self._waiting.append(question)

    def _answer(self, file: Path, name: str, attribute: str) -> None:
        if file not in self._modules:
            self._modules[file] = _parsed(file.read_bytes())
            for statement in self._modules[file].always_used:
                self._use(file, statement)
            for node in self._modules[file].idle_imports:
                self._follow(file, node, NOTHING)
        module = self._modules[file]
        if name == EVERYTHING or name in REFLECTION:
            for other in module.defining.keys() - {MAIN}:
                self._ask(file, other)
        for statement in module.defining.get(name, ()):
            self._use(file, statement)
            if statement.is_import:
                self._follow(file, statement.imports[0], attribute)
        if name != NOTHING and name not in module.defining:
            self._ask(file, "__getattr__")

    def _use(self, file: Path, statement: _Statement) -> None:
        if statement in self._used[file]:
            return
        self._used[file].add(statement)
        for use in statement.uses:
            self._ask(file, *use)
        if not (statement.is_import and statement.defines):
            for node in statement.imports:
                self._follow(file, node, EVERYTHING)

    def _follow(self, file: Path, node: ast.Import | ast.ImportFrom, attribute: str) -> None:
        """`attribute` is what is used of the imported name."""
        roots: Sequence[Path] = self._roots
        for alias in node.names:
            if isinstance(node, ast.Import):
                is_whole = "." in alias.name and not alias.asname and attribute != NOTHING
                questions = [(alias.name, EVERYTHING if is_whole else attribute, EVERYTHING)]
            else:
                roots = file.parents[node.level - 1 : node.level] if node.level else roots
                package, name = node.module or "", NOTHING if attribute == NOTHING else alias.name
                questions = [
                    (package, name, attribute),
                    (f"{package}.{alias.name}".lstrip("."), attribute, EVERYTHING),
                ]
            for module, *question in questions:
                files = self._find(module, tuple(roots))
                for each in files:
                    self._ask(each, *(question if each == files[-1] else [NOTHING]))


def outline_of_object(given: Any) -> str | None:
    """Of a function or a class, and of those in its module that it refers to. None where there is no source."""
    outlines: dict[str, str] = {}
    waiting = [given]
    while waiting:
        each = waiting.pop()
        if getattr(each, "__name__", "<lambda>") in ("<lambda>", *outlines):
            continue
        try:
            tree = ast.parse(textwrap.dedent(inspect.getsource(each)))
        except (OSError, TypeError, *UNREADABLE):
            continue
        outlines[each.__name__] = _outline(tree)
        neighbours = (getattr(inspect.getmodule(each), name, None) for name, _ in _uses(ast.walk(tree)))
        waiting += [
            other
            for other in neighbours
            if (inspect.isfunction(other) or inspect.isclass(other)) and other.__module__ == each.__module__
        ]
    return "".join(sorted(outlines.values())) or None
