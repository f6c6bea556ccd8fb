"""The manual's commands parse, its TOML examples load, and its links lead somewhere."""

import re
import shlex
import tomllib
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
import typer
from markdown_it import MarkdownIt

from heartauthd.bluetooth.profiles import Profile
from heartauthd.cli.app import app
from heartauthd.common.config import load_config
from heartauthd.common.errors import BadInput
from heartauthd.common.tomlfile import read_toml

PROJECT = Path(__file__).parents[1]
MARKDOWN = sorted([*PROJECT.glob("*.md"), *PROJECT.glob("docs/*.md")])
MAN_PAGES = sorted(PROJECT.glob("man/*"))
PROGRAM = typer.main.get_command(app)
# typer exports only this subclass of it.
USAGE_ERROR = typer.BadParameter.__base__
# Up to where the shell would end the command. A quote ends it only if it is not closed.
COMMAND = re.compile(
    r"""(?:^|[|;&("']|\b(?:sudo|exec(?: --\S+)?|exec-once =)|^\$|^\w+=\S+) *(?:/\S+/)?heartauth """
    r"""((?:"[^"\n]*"|'[^'\n]*'|[^|;&<>()#"'\n])+)""",
    re.MULTILINE,
)
# A placeholder, or a path on the reader's machine. Neither value can be checked here.
READERS_OWN = re.compile(r"[A-Z][A-Z_]*|\.\.\.|[/~].*")


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(PROJECT)))


def tokens(text):
    for token in MarkdownIt().enable("table").parse(text):
        yield token
        yield from token.children or ()


def markdown_code(text):
    """Each piece of code, and whether it is a block, whose commands must be complete."""
    for token in tokens(text):
        if token.type == "code_inline":
            yield token.content, False
        elif token.type == "fence" and token.info == "console":
            yield "\n".join(re.findall(r"^\$ .*", token.content, re.MULTILINE)), True
        elif token.type in ("fence", "code_block") and token.info not in ("toml", "python", "text"):
            yield re.sub(r"\\\n", " ", token.content), True


def man_code(text):
    """Examples, and bold words. Those under COMMANDS leave out the program's name."""
    text = text.replace(r"\-", "-").replace(r"\(dq", "'")
    for example in re.findall(r"^\.(?:EX|nf)\n(.*?)^\.(?:EE|fi)", text, re.MULTILINE | re.DOTALL):
        yield example, True
    for bold in re.findall(r"\\fB(.*?)\\f", text) + re.findall(r"^\.B (.*)", text, re.MULTILINE):
        yield bold.strip('"'), False
    for bold in re.findall(r'^\.B[RI] "(.*?)"', text, re.MULTILINE):
        yield bold, False
    listed = re.search(r"^\.SH COMMANDS\n(.*?)^\.SH", text, re.MULTILINE | re.DOTALL)
    for macro, rest in re.findall(r"^\.TP\n\.(B[RI]?) (.*)", listed[1], re.M) if listed else ():
        words = [quoted or bare for quoted, bare in re.findall(r'"(.*?)"|(\S+)', rest)]
        words = [" ".join(words)] if macro == "B" else words
        name = ""
        for before, bold in zip(["", *words[1::2]], words[::2], strict=False):
            if bold.startswith("-"):
                yield f"heartauth {name} {bold}", False
            else:  # In "lock on | off", the last word is an alternative to the one before it.
                name = " ".join([*name.split()[:-1], bold]) if "|" in before else bold
                yield f"heartauth {name}", False


def fault(words, complete):
    """What the real parser has against it. Prose may name a command or a flag without its value."""
    command, words = PROGRAM, list(words)
    while hasattr(command, "commands") and words and not words[0].startswith("-"):
        if READERS_OWN.fullmatch(name := words.pop(0)):
            return None
        if not (command := command.commands.get(name)):
            return f"no command {name}"
    context = command.context_class(command)
    flags = {flag: param for param in command.get_params(context) for flag in param.opts}
    if not complete and words and words[-1] in flags and not flags[words[-1]].is_flag:
        words.append("VALUE")
    try:
        given, extra, _ = command.make_parser(context).parse_args(words)
        for param in command.params:
            value = given.get(param.name)
            values = value if isinstance(value, list | tuple) else [value]
            written = [each for each in values if isinstance(each, str)]
            if complete and param.required and not written:
                return f"{param.name} is missing"
            if written and not any(map(READERS_OWN.fullmatch, written)):
                param.process_value(context, value)
    except USAGE_ERROR as error:
        return error.format_message()
    return f"too many arguments: {extra}" if extra else None


def command_faults(code):
    for text, is_block in code:
        for line in COMMAND.findall(text):
            words = shlex.split(re.sub(r"[][]| \d$", "", line))
            if why := fault(words, is_block):
                yield f"heartauth {line.strip()}: {why}"


def anchors(text):
    """As GitHub makes them from the headings."""
    parsed = list(tokens(text))
    titles = [parsed[at + 1] for at, token in enumerate(parsed) if token.type == "heading_open"]
    plain = ("".join(child.content for child in title.children) for title in titles)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in plain}


def broken_links(page):
    for token in tokens(page.read_text()):
        link = token.attrGet("href") or token.attrGet("src")
        if link and not (url := urlsplit(link)).scheme:
            target = page.parent / unquote(url.path) if url.path else page
            if not target.exists() or (
                url.fragment and url.fragment not in anchors(target.read_text())
            ):
                yield link


def load_toml_examples(text, folder):
    for example in (token.content for token in tokens(text) if token.info == "toml"):
        (path := folder / "config.toml").write_text(example)
        if "protocol" in tomllib.loads(example):
            read_toml(path, Profile)
        else:
            load_config(path)


@each(MARKDOWN + MAN_PAGES)
def test_every_command_parses(page):
    code = markdown_code if page in MARKDOWN else man_code
    assert not list(command_faults(code(page.read_text())))


@each(MARKDOWN)
def test_every_link_leads_somewhere(page):
    assert not list(broken_links(page))


@each(MARKDOWN)
def test_every_toml_example_loads(page, tmp_path):
    load_toml_examples(page.read_text(), tmp_path)


def test_the_readme_lists_every_page():
    manual = (PROJECT / "README.md").read_text().partition("## Manual")[2]
    assert not [page.name for page in PROJECT.glob("docs/*.md") if f"/{page.name})" not in manual]


@pytest.mark.parametrize(
    ("code", "text"),
    [
        (markdown_code, "Run `sudo heartauth enrol`."),
        (markdown_code, "| Then | `heartauth pam enable sudo --vouch` |\n|---|---|"),
        (markdown_code, "`heartauth verify --level tight`"),
        (markdown_code, "`heartauth verify --timeout soon`"),
        (markdown_code, "`heartauth status alice bob`"),
        (markdown_code, "```sh\nheartauth evaluate MANIFEST  # It needs a protocol.\n```"),
        (markdown_code, "```sh\nA=b heartauth status \\\n  --yaml | cat\n```"),
        (markdown_code, '```json\n"exec": "heartauth status --yaml"\n```'),
        (markdown_code, "```console\n$ heartauth lock maybe\n```"),
        (man_code, ".B heartauth pam enabel\n"),
        (man_code, '.SH COMMANDS\n.TP\n.BR pause " [" \\-\\-until ]\n.SH FILES\n'),
    ],
)
def test_a_wrong_command_is_found(code, text):
    assert len(list(command_faults(code(text)))) == 1


def test_a_wrong_link_or_setting_is_found(tmp_path):
    (page := tmp_path / "a.md").write_text("# The `a`'s\n[1](#the-as) [2](a.md#b) ![3](c.png)")
    assert list(broken_links(page)) == ["a.md#b", "c.png"]
    with pytest.raises(BadInput, match="walkng"):
        load_toml_examples("```toml\n[presence]\nwalkng = false\n```", tmp_path)
