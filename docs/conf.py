"""Sphinx's settings for `make docs`."""

from typing import ClassVar

import click
from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util.docutils import SphinxDirective

from bassjax import __version__
from bassjax.cli.commands import command

project, release = "bassjax", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", "bassjax"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_math_renderer = "mathml"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
smartquotes = False  # it would turn --flag into a dash
default_role = "py:obj"
autodoc_member_order, autodoc_typehints = "bysource", "none"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
napoleon_use_ivar, napoleon_attr_annotations = True, False
toc_object_entries_show_parents = "hide"


class CommandHelp(SphinxDirective):
    """What `bassjax NAME --help` prints."""

    optional_arguments: ClassVar = 1

    def run(self):
        context = click.Context(command, info_name="bassjax", terminal_width=96)
        for name in self.arguments:
            context = click.Context(command.commands[name], context, name)
        return [nodes.literal_block(text=context.get_help(), language="text")]


def _as_mathml(display):
    """Browsers draw this themselves, so the site needs no script from elsewhere."""

    def visit(writer, node):
        writer.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.add_directive("command-help", CommandHelp)
    app.add_html_math_renderer("mathml", _as_mathml("inline"), _as_mathml("block"))
