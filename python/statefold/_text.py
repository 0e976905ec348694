"""Reading a declaration just far enough to be sure that it is one, and nothing more.

The compiler gets these tokens and no other text. There are no strings, attributes or comments among them, so it
sees the same brackets that were matched here. Only a path could then name other code, and paths are checked.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ._errors import ModelError

TOKEN = re.compile(r"//[^\n]*|/\*|\w+|::|[<>=!]=|[^ \t\r\n]")
MARKS = {*"+-*/%^!&|=<>~.,;:", "::", "<=", ">=", "==", "!="}
BRACKETS = {"(": ")", "[": "]", "{": "}"}
PATHS = re.compile(
    r"(statefold::)?Rotation::\w+|rand_distr::[A-Z]\w*::\w+|((std|core)::)?f(32|64)::(consts::)?[A-Z][A-Z0-9_]*"
)
ROLES = ("param", "state", "obs", "input")


class Token(NamedTuple):
    text: str
    start: int

    @property
    def end(self) -> int:
        return self.start + len(self.text)


@dataclass(frozen=True)
class Variable:
    role: str
    name: str
    shape: tuple[int, ...]
    #: From its name to just before the comma or the semicolon.
    tokens: list[Token]


def mistake(text: str, start: int, width: int, message: str) -> ModelError:
    """The error for `width` characters from the offset `start`."""
    before = text[:start].rpartition("\n")[2]
    number, line = text.count("\n", 0, start) + 1, before + text[start:].partition("\n")[0].rstrip("\r")
    carets = re.sub(r"[^\t]", " ", before) + "^" * max(1, min(width, len(line) - len(before)))
    error = ModelError(f"line {number}: {message}\n    {line}\n    {carets}")
    error.line, error.column = number, len(before) + 1
    return error


class Text:
    """One declaration. It may stand alone, or inside `model! { }`."""

    def __init__(self, text: str) -> None:
        self.text = text
        self._comments: list[Token] = []
        self._tokens = self._declaration(list(self._scan()))
        self._check_paths()
        self.name = self._tokens[1].text
        self.tables: dict[str, int] = {}
        self.variables = list(self._variables())

    def _refuse(self, token: Token, message: str) -> ModelError:
        return mistake(self.text, token.start, len(token.text), message)

    def _scan(self) -> Iterator[Token]:
        place = 0
        opened: list[Token] = []
        while found := TOKEN.search(self.text, place):
            token, place = Token(found[0], found.start()), found.end()
            if token.text.startswith("//"):
                self._comments.append(token)
                continue
            if token.text == "/*":
                place = self._comment_end(token)
                continue
            if token.text in BRACKETS:
                opened.append(token)
            elif token.text in BRACKETS.values():
                if not opened:
                    raise self._refuse(token, f"this `{token.text}` closes nothing")
                if (expected := BRACKETS[opened.pop().text]) != token.text:
                    raise self._refuse(token, f"expected `{expected}` before this `{token.text}`")
            elif token.text == "#":
                raise self._refuse(token, "a declaration here takes no attributes, and a comment starts with `//`")
            elif token.text not in MARKS and not f"_{token.text}".isidentifier():
                raise self._refuse(token, f"a declaration cannot hold {token.text!r}")
            yield token
        if opened:
            raise self._refuse(opened[-1], f"this `{opened[-1].text}` is never closed")

    def _comment_end(self, opening: Token) -> int:
        depth = 0
        for found in re.compile(r"/\*|\*/").finditer(self.text, opening.start):
            depth += 1 if found[0] == "/*" else -1
            if depth == 0:
                return found.end()
        raise self._refuse(opening, "this comment is never closed")

    def _declaration(self, tokens: list[Token]) -> list[Token]:
        """From `struct` to its closing brace."""

        def words(count: int) -> list[str]:
            return [token.text for token in tokens[:count]]

        def within(opening: int) -> int:
            end = _closing(tokens, opening)
            if end + 1 < len(tokens):
                raise self._refuse(tokens[end + 1], "the declaration has ended, and nothing may follow it")
            return end

        if words(3) == ["model", "!", "{"]:
            tokens = tokens[3 : within(2)]
        if words(2) == ["pub", "("]:
            tokens = tokens[_closing(tokens, 1) + 1 :]
        elif words(1) == ["pub"]:
            tokens = tokens[1:]
        if words(3)[::2] != ["struct", "{"] or not tokens[1].text.isidentifier():
            raise self._refuse(tokens[0] if tokens else Token("", 0), "a declaration starts with `struct Name {`")
        within(2)
        return tokens

    def _check_paths(self) -> None:
        paths: list[list[Token]] = []
        for token in self._tokens:
            if token.text == "extern":
                raise self._refuse(token, "Python cannot link your own Rust functions; write this one out with `let`")
            if paths and "::" in (token.text, paths[-1][-1].text):
                paths[-1].append(token)
            else:
                paths.append([token])
        for path in paths:
            if len(path) > 1 and not PATHS.fullmatch("".join(token.text for token in path)):
                message = "a path here can only name a `Rotation`, a law of `rand_distr` or a constant of `f64`"
                raise mistake(self.text, path[0].start, path[-1].end - path[0].start, message)

    def _variables(self) -> Iterator[Variable]:
        """The compiler checks the grammar. Until it has, these may be nonsense."""
        for item in _split(self._tokens[3:-1], ";"):
            item = item[item[0].text == "linear" :]
            if len(item) > 1 and item[0].text == "table":
                self.tables[item[1].text] = len(_split(item[3:-1], ","))
            if item and item[0].text in ROLES:
                for tokens in _split(item[1:], ","):
                    sizes = tokens[2 : _closing(tokens, 1)] if len(tokens) > 1 and tokens[1].text == "[" else []
                    shape = tuple(int(size.text) for size in sizes if size.text.isdecimal())
                    yield Variable(item[0].text, tokens[0].text, shape, tokens)

    def code(self) -> str:
        """The tokens, each on its own line and column, with blanks for all else."""
        return self._written(self._tokens)

    def _written(self, tokens: list[Token]) -> str:
        characters = list(re.sub(r"[^\n]", " ", self.text))
        for token in tokens:
            characters[token.start : token.end] = token.text
        return "".join(characters)

    def with_defaults(self, defaults: Mapping[str, str]) -> str:
        """The declaration with these defaults. Its comments become plain ones, which no tool would run."""
        first, last = self._tokens[0].start, self._tokens[-1].end
        plain = [Token("//" + re.sub(r"^[/!]|[^ -~]", " ", own.text[2:]), own.start) for own in self._comments]
        code = self._written(self._tokens + plain)[:last]
        for variable in reversed([own for own in self.variables if own.role == "param"]):
            declared = _split(variable.tokens, "~")[0]
            start = _split(declared, "=")[0][-1].end
            code = f"{code[:start]} = {defaults[variable.name]}{code[declared[-1].end :]}"
        return re.sub(r"(?m) +$", "", code[first:])


def _closing(tokens: list[Token], opening: int) -> int:
    depth = 0
    for place in range(opening, len(tokens)):
        depth += (tokens[place].text in BRACKETS) - (tokens[place].text in BRACKETS.values())
        if depth == 0:
            return place
    return len(tokens)


def _split(tokens: list[Token], mark: str) -> list[list[Token]]:
    """The runs between the outermost marks. A block also ends one."""
    runs: list[list[Token]] = [[]]
    place = 0
    while place < len(tokens):
        token = tokens[place]
        end = _closing(tokens, place) if token.text in BRACKETS else place
        if token.text != mark:
            runs[-1] += tokens[place : end + 1]
        if token.text == mark or (mark == ";" and token.text == "{"):
            runs.append([])
        place = end + 1
    return [run for run in runs if run]
