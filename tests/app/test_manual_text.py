"""What the manual shows, checked without a fit. test_manual.py runs the tutorial; benchmarks/install.py, the rest."""

import ast
import inspect
import json
import re
import shlex
import tomllib
from pathlib import Path

import pytest
import typer
from markdown_it import MarkdownIt
from myst_parser.mdit_to_docutils.base import default_slugify

import tfp_salmonid
from tfp_salmonid import InputError, config
from tfp_salmonid.app import cli, registry
from tfp_salmonid.formulas.parse import parse_formula
from tfp_salmonid.formulas.priors import parse_prior

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
COMMANDS = typer.main.get_command(cli.app).commands
OPTIONS = {name: registry.model_named(name).Options for name in registry.MODELS}
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def tokens(page):
    text = page.read_text(encoding="utf-8")
    if page.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        text = "\n\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")
    return [each for token in MarkdownIt().enable("table").parse(text) for each in (token, *(token.children or ()))]


def blocks(page, language):
    return [token.content for token in tokens(page) if token.type == "fence" and token.info == language]


def spans(page):
    return [token.content for token in tokens(page) if token.type == "code_inline"]


def refusal(function, *arguments):
    try:
        function(*arguments)
    except InputError as error:
        return str(error)
    return None


def check_command(name, *arguments):
    settings = COMMANDS[name].make_context(name, list(arguments)).params
    if name == "example" and settings["name"] not in tfp_salmonid.datasets.examples():
        raise InputError(f"no example {settings['name']}")
    if "model" in settings:
        registry.model_named(settings["model"])


def check_config(settings):
    """A fragment names no model, so its options must suit at least one."""
    read = config.validate(config.Config, {"model": ""} | settings)
    kinds = [OPTIONS[read.model]] if read.model in OPTIONS else OPTIONS.values()
    if all(refusal(config.validate, kind, read.options) for kind in kinds):
        raise InputError(f"no model takes {read.options}")
    for formula in (*read.formulas.values(), *(term for terms in read.screen.values() for term in terms)):
        parse_formula(formula.removeprefix(". + "), "formula")
    for name, prior in read.priors.items():
        parse_prior(prior, name)


@each_page
def test_its_commands_exist_and_take_those_arguments(page):
    lines = re.findall(r"(?:^|/)salmonid (\w.*)", "".join(blocks(page, "sh")), re.MULTILINE)
    assert not [line for line in lines if refusal(check_command, *shlex.split(line, comments=True))]
    for name, rest in re.findall(r"^salmonid (\w+)(.*)", "\n".join(spans(page)), re.MULTILINE):
        assert set(re.findall(r"--[\w-]+", rest)) <= {flag for each in COMMANDS[name].params for flag in each.opts}


@each_page
def test_its_configs_are_accepted(page):
    shown = [tomllib.loads(block) for block in blocks(page, "toml") if not block.startswith("[project")]
    for span in spans(page):
        if re.match(r"(options|priors|formulas|search|hmc)\.\w+ = ", span):
            shown.append(tomllib.loads(span))
    assert not [problem for settings in shown if (problem := refusal(check_config, settings))]


def test_its_python_calls_suit_our_signatures():
    code = ast.parse("\n".join(block for page in PAGES for block in blocks(page, "python")))
    calls = [node for node in ast.walk(code) if isinstance(node, ast.Call)]
    named = [(ast.unparse(call.func).removeprefix("tfp_salmonid."), call) for call in calls]
    ours = [(getattr(tfp_salmonid, name), call) for name, call in named if name in tfp_salmonid.__all__]
    assert len(ours) > 5
    for function, call in ours:
        assert inspect.signature(function).bind(*call.args, **{each.arg: each for each in call.keywords})


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("notebooks/**/*.ipynb"))], ids=lambda page: page.name)
def test_its_links_lead_somewhere(page):
    for link in (token.attrs.get("href") or token.attrs.get("src") for token in tokens(page)):
        if link and "://" not in link:
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            assert target.exists(), link
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in map(default_slugify, titles), link


def test_the_files_that_it_names_exist():
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    named = set(re.findall(r"\b(?:benchmarks|tests|configs)/[\w/]+\.\w+", text)) - {"benchmarks/NAME.py"}
    named |= {
        f"benchmarks/{name}" for name in re.findall(r"`(\w+\.py)", (ROOT / "docs/validation.md").read_text("utf-8"))
    }
    assert len(named) > 20 and not [name for name in named if not (ROOT / name).exists()]


def test_every_flag_key_and_option_is_in_the_manual():
    words = set(re.findall(r"[\w-]+", " ".join(page.read_text("utf-8") for page in PAGES if page.parent != ROOT)))
    sections = [each for each in vars(config).values() if isinstance(each, type) and issubclass(each, config.Section)]
    keys = {field.alias or key for each in (*sections, *OPTIONS.values()) for key, field in each.model_fields.items()}
    flags = {flag for command in COMMANDS.values() for each in command.params for flag in each.opts if flag[0] == "-"}
    assert not {*COMMANDS, *flags, *keys} - words


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {tfp_salmonid.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\n## {tfp_salmonid.__version__}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
