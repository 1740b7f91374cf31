"""OpenDSS's command syntax: parameters, quotes and abbreviations, by the rules of DSS C-API 0.14.5's parser."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from feeders.errors import InputError

_CLOSING = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_QUOTED = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?"""
_BARE = r"(?:[^ \t,=!/]|/(?!/))*+"
_PARAMETER = re.compile(
    rf"[ \t]*((?>{_QUOTED}|{_BARE}))[ \t]*(?:=[ \t]*(?:({_QUOTED})[,=]?|({_BARE})[ \t]*[,=]?)|,)?[ \t]*"
)
_IS_BARE = re.compile(rf"""(?!["'(\[{{]){_BARE}""").fullmatch
_VARIABLE = re.compile(r"""(?<![^\s,=(\[{"'|])@[^\s,=.^)\]}"'|]+""")


class Vocabulary(NamedTuple):
    """The engine's own lists, in its order and in lower case."""

    verbs: Sequence[str]
    options: Sequence[str]
    properties: Mapping[str, Sequence[str]]  # by class


class Parameter(NamedTuple):
    name: str  # "" for a value that stands by its position
    value: str
    quote: str = ""  # the opening one; only a quoted value may be arithmetic

    def __str__(self) -> str:
        """Text that the engine reads as this parameter and nothing else."""
        value = _quoted(self.value, self.quote)
        return f"{_quoted(self.name)}={value}" if self.name else value


def parameters_in(text: str, variables: Mapping[str, str] | None = None) -> Iterator[Parameter]:
    """Up to the first empty value, where the engine stops too."""

    def expanded(word: str) -> str:
        if not variables or "@" not in word:
            return word
        return _VARIABLE.sub(lambda found: variables.get(found[0].lower(), found[0]), word)

    for found in _PARAMETER.finditer(text):
        value = found[2] or found[3]
        name, value = ("", found[1]) if value is None else (found[1], value)
        quote = value[:1] if value[:1] in _CLOSING else ""
        if not (value := expanded(_unquoted(value))):
            return
        name = _unquoted(name)
        yield Parameter(expanded(name) if "." in name else name, value, quote)


def resolved(word: str, known: Sequence[str]) -> str:
    """The name itself, or else the first that it abbreviates. An unknown word stays, in lower case."""
    word = word.lower()
    return word if word in known else next((full for full in known if full.startswith(word)), word)


def named_in_full(parameters: Iterable[Parameter], known: Sequence[str], name: str = "") -> Iterator[Parameter]:
    """A value without a name belongs to the next name in ``known``. ``name`` is the one before the first value."""
    for parameter in parameters:
        if parameter.name:
            name = resolved(parameter.name, known)
        elif name == known[-1]:
            raise InputError(f"the value '{parameter.value:.40}' belongs to no property")
        else:
            name = known[known.index(name) + 1 if name in known else 0]
        yield Parameter(name, parameter.value, parameter.quote)


def _unquoted(word: str) -> str:
    return word[1:].removesuffix(_CLOSING[word[0]]) if word[:1] in _CLOSING else word


def _quoted(word: str, quote: str = "") -> str:
    if not quote and _IS_BARE(word):
        return word
    for opening in (quote or '"', *_CLOSING):
        if _CLOSING[opening] not in word:
            return opening + word + _CLOSING[opening]
    raise InputError(f"no kind of quote can hold '{word:.40}'")
