"""The Python code that a system uses, read without running it.

Comments, docstrings and layout are no part of it, nor are the definitions that it never refers to. So a proxy
and a target can share a file, and each is changed only by an edit of its own.
"""

import ast
import inspect
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

EVERYTHING = "*"  # in place of a name
MAIN = "__main__"  # in place of a name: what a script does besides
REFLECTION = {"globals", "eval", "exec", "vars", "__getattr__"}  # with these, any definition may be used
DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
UNREADABLE = (SyntaxError, ValueError, RecursionError)


@dataclass
class UsedCode:
    outlines: dict[Path, str] = field(default_factory=dict)  # of the statements that are used, by file
    texts: set[tuple[Path, str]] = field(default_factory=set)  # their string literals, each with its file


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


def _uses(nodes: Sequence[ast.AST]) -> dict[str, set[str]]:
    """The names that they refer to, each with the attributes that they take from it."""
    uses, owners = defaultdict(set), {}
    for part in (part for node in nodes for part in ast.walk(node)):
        if isinstance(part, ast.Attribute):
            owners[part.value] = part.attr
        elif isinstance(part, ast.Name):
            uses[part.id].add(owners.get(part, EVERYTHING))
    return uses


def _used_statements(statements: list[ast.stmt], wanted: set[str]) -> list[ast.stmt]:
    defined = {node: _defined(node) for node in statements}
    own = {node.name for node in statements if isinstance(node, DEFINITIONS)}
    # A decorator of the file's own may enter a function in a table, where it is found with no mention of its name.
    registered = {
        n for n in statements if isinstance(n, DEFINITIONS) and own & _uses(n.decorator_list).keys()
    }
    used, names = set[ast.stmt](), set(wanted)
    while True:
        everything = EVERYTHING in names or names & REFLECTION
        new = [
            node
            for node, binds in defined.items()
            if node not in used
            and (not binds or binds & names or node in registered or (everything and binds != {MAIN}))
        ]
        if not new:
            return sorted(
                (node for node in statements if node in used), key=lambda node: sorted(defined[node])
            )
        used.update(new)
        names.update(_uses(new))


def module_files(module: str, roots: Sequence[Path]) -> list[Path]:
    """The files of its packages, and last its own. Empty unless it lies in one of `roots`."""
    parts = module.split(".") if module else []
    for root in roots:
        place = root.joinpath(*parts)
        for file in (place / "__init__.py", *([place.with_name(f"{place.name}.py")] if parts else [])):
            if file.is_file():
                packages = (root.joinpath(*parts[:n], "__init__.py") for n in range(1, len(parts)))
                return [*filter(Path.is_file, packages), file]
    return []


def _imported(
    node: ast.Import | ast.ImportFrom, file: Path, roots: Sequence[Path], uses: dict[str, set[str]]
) -> Iterator[tuple[Path, set[str]]]:
    """The local files that it loads, each with the names that are taken from it."""
    for alias in node.names:
        taken = uses.get(_bound(alias), set())
        if isinstance(node, ast.Import):
            modules = [(alias.name, taken if alias.asname or "." not in alias.name else {EVERYTHING})]
        else:
            roots = file.parents[node.level - 1 : node.level] if node.level else roots
            package = node.module or ""
            modules = [(package, {alias.name}), (f"{package}.{alias.name}".lstrip("."), taken)]
        for module, names in modules:
            files = module_files(module, roots)
            yield from ((each, names if each == files[-1] else set()) for each in files)


def used_code(file: Path, name: str | None, home: Path) -> UsedCode:
    """What `name` uses of its file, and of the files that it imports from its folder, its package or `home`.

    With no name, the file is run as a script.
    """
    top = file.parent
    while (top / "__init__.py").is_file() and top != top.parent:
        top = top.parent
    roots, found = [file.parent, top, home], UsedCode()
    wanted = {file: {EVERYTHING, MAIN} if name is None else {name.partition(".")[0]}}
    waiting = [file]
    while waiting:
        source = (file := waiting.pop()).read_bytes()
        try:
            statements = list(_statements(ast.parse(source)))
            used = _used_statements(statements, wanted[file])
            found.outlines[file] = _outline(used)
        except UNREADABLE:  # another Python may have another grammar
            found.outlines[file] = ascii(source)
            continue
        # An import that nothing refers to is there for its effects, such as registering an environment.
        mentioned, uses = _uses(statements), _uses(used) | {name: {EVERYTHING} for name in wanted[file]}
        idle = [n for n in statements if isinstance(n, ast.Import) and _bound(n.names[0]) not in mentioned]
        for node in (part for statement in [*used, *idle] for part in ast.walk(statement)):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                found.texts.add((file, node.value))
            elif isinstance(node, ast.Import | ast.ImportFrom):
                for other, names in _imported(node, file, roots, uses):
                    if other not in wanted or not names <= wanted[other]:
                        wanted[other] = wanted.get(other, set()) | names
                        waiting.append(other)
    return found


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
        neighbours = (getattr(inspect.getmodule(each), name, None) for name in _uses([tree]))
        waiting += [
            other
            for other in neighbours
            if (inspect.isfunction(other) or inspect.isclass(other)) and other.__module__ == each.__module__
        ]
    return "".join(sorted(outlines.values())) or None
