"""YAML read as it was typed.

By its own rules YAML turns `var: 010` into 8 and `var: no` into False, and keeps only the last of
two equal keys. Here every value stays text until a typed setting converts it.
"""

import re
from pathlib import Path
from typing import Any

import yaml

from tpdl.errors import TpdlError
from tpdl.io.text import open_text

MAX_CHARACTERS = 2_000_000
MAX_VALUES = 200_000
"""Values in one file, counting each alias as all that it stands for."""

_KEPT_TAGS = ("tag:yaml.org,2002:null", "tag:yaml.org,2002:merge")
# Web pages indent and separate with spaces that YAML takes for letters. Inside a name they stay.
_PASTED_SPACES = re.compile(r"(?:^|(?<=[:,]))[ \xa0\u3000]+|[ \xa0\u3000]+(?=:|$)", re.MULTILINE)


class _TextLoader(yaml.SafeLoader):
    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [(tag, pattern) for tag, pattern in resolvers if tag in _KEPT_TAGS]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }


def read_yaml(path: Path) -> Any:
    """The nested dicts, lists, text and None that a YAML file holds."""
    with open_text(path) as stream:
        text = stream.read(MAX_CHARACTERS + 1)
    if len(text) > MAX_CHARACTERS:
        raise TpdlError(
            f"{path}: is too long for a data file (over {MAX_CHARACTERS:,} characters). Check the "
            "path, or use a glob in place of a long list of files."
        )
    text = _PASTED_SPACES.sub(lambda spaces: " " * len(spaces[0]), text)
    try:
        loader = _TextLoader(text)
        root = loader.get_single_node()
        if root is None:
            return None
        _check(root, path)
        return loader.construct_document(root)
    except (yaml.YAMLError, RecursionError) as error:
        raise TpdlError(f"{path}: is not valid YAML. {_explain(error, text)}") from None


def _check(root: yaml.Node, path: Path) -> None:
    """Refuse repeated keys, explicit tags, and aliases that expand without end."""
    pending = [root]
    for _ in range(MAX_VALUES):
        if not pending:
            return
        node = pending.pop()
        if node.tag not in _KEPT_TAGS and not node.tag.endswith((":str", ":seq", ":map")):
            raise TpdlError(
                f"{path}: line {node.start_mark.line + 1} has the YAML tag '{node.tag}'. Remove "
                "it, or put the value in quotes."
            )
        if isinstance(node, yaml.SequenceNode):
            pending += node.value
        elif isinstance(node, yaml.MappingNode):
            _refuse_repeats([key for key, _ in node.value], path)
            pending += [part for pair in node.value for part in pair]
    raise TpdlError(
        f"{path}: holds over {MAX_VALUES:,} values once its aliases are expanded. Remove aliases "
        "that refer to each other."
    )


def _refuse_repeats(keys: list[yaml.Node], path: Path) -> None:
    lines: dict[str, int] = {}
    for key in (key for key in keys if isinstance(key, yaml.ScalarNode)):
        line = key.start_mark.line + 1
        if key.value in lines:
            raise TpdlError(
                f"{path}: the key '{key.value}' appears twice, on lines {lines[key.value]} and "
                f"{line}. Remove one, or rename it."
            )
        lines[key.value] = line


def _explain(error: Exception, text: str) -> str:
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return "It holds control characters or is nested too deeply; check that it is a text file."
    number = error.problem_mark.line
    line = [*text.split("\n"), ""][number]
    if "\t" in line:
        remedy = "Use spaces in place of tabs."
    elif line.startswith("```"):
        remedy = "Remove the lines of backticks."
    elif "\\" in line:
        remedy = "Write paths with forward slashes."
    elif re.search(r"[:,\[] *[*%]|\w[\[?]", line):
        remedy = "Put quotes round a value that starts with * or %, or holds [ ] or ?."
    else:
        remedy = "Check the indentation, brackets and quotes there and on the line before."
    return f"Line {number + 1} ({line.strip(' ')[:80]!r}): {error.problem}. {remedy}"
