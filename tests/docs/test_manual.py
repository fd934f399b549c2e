"""The manual covers the product, and its fragments of specs use fields that exist."""

import json
import re

import pytest
from helpers import CHECKOUT, SPECS, run_cli
from jsonschema import Draft202012Validator
from manual_pages import DOCS, PAGES, code_blocks, page_id, prose
from markdown.extensions.toc import slugify
from ruamel.yaml import YAML

import reprolab
from reprolab.spec.schema import json_schema


def without_types(schema):
    """Keep only the schema's field names, since a page may write a constant for a number."""
    if isinstance(schema, list):
        return [without_types(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    if schema.get("type") in ("number", "integer"):
        return {"type": ["number", "string"]}
    return {key: without_types(value) for key, value in schema.items()}


FIELD_VALIDATOR = Draft202012Validator(without_types(json.loads(json_schema())))


def faults_of(fragment):
    return [error.message for error in FIELD_VALIDATOR.iter_errors(YAML(typ="safe").load(fragment))]


def test_a_misspelled_field_in_a_fragment_is_found():
    assert not faults_of("network: {kind: mlp, width: 8}")
    assert faults_of("network: {kind: mlp, widht: 8}")


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_fragments_of_specs_use_existing_fields(page):
    for language, title, text in code_blocks(page):
        if language == "yaml" and title != "params.yaml":
            assert not faults_of(text)


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_a_page_names_no_commit_or_issue(page):
    commit = r"\b(?=[0-9]*[a-f])(?=[a-f]*[0-9])(?!\d+e\d+\b)[0-9a-f]{7}\b"
    assert not re.findall(rf"{commit}|\b[Ii]ssue #?\d", prose(page))


def test_the_gallery_lists_every_shipped_spec_once():
    listed = re.findall(r"^\| `([\w-]+)` \|", prose(DOCS / "reference/gallery.md"), re.MULTILINE)
    assert sorted(listed) == sorted(path.stem for path in SPECS.glob("*.yaml"))


def test_the_reference_has_every_public_name():
    documented = re.findall(r"^::: reprolab\.(\w+)", prose(DOCS / "reference/api.md"), re.MULTILINE)
    assert sorted(documented) == sorted(reprolab.__all__)


def test_the_reference_has_every_command():
    page = prose(DOCS / "reference/commands.md")
    documented = re.findall(r"^\| `reprolab (\w+)", page, re.MULTILINE)
    modules = {path.stem for path in CHECKOUT.glob("reprolab/commands/*.py")}
    commands = {name for name in modules if is_command(name)}
    assert "run" in commands and set(documented) == commands


def is_command(name):
    with pytest.raises(SystemExit) as stop:
        run_cli(".", name, "--help")
    return stop.value.code == 0


def test_the_index_links_to_every_page_but_the_developers():
    linked = set(re.findall(r"\]\((\S+?)\.md", prose(DOCS / "index.md")))
    pages = {page_id(page) for page in PAGES} - {"README", "index"}
    assert {page for page in pages - linked if not page.startswith("development/")} == set()


def test_the_readmes_links_lead_somewhere():
    """MkDocs checks the links of all other pages."""
    for path, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", prose(CHECKOUT / "README.md")):
        assert (CHECKOUT / path).is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(CHECKOUT / path), re.MULTILINE)
            assert anchor in [slugify(heading, "-") for heading in headings]
