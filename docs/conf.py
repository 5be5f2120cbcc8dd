"""Sphinx's settings for the manual. `make docs` builds it."""

import re

import optax_adasgd

project, release = "optax_adasgd", optax_adasgd.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"optax_adasgd {release}"
html_show_copyright = html_show_sourcelink = False
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # It would turn the -- of an option into a dash.

default_role = "literal"
add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True


def _keep_formulas(app, what, name, obj, options, lines):
    """In a docstring's prose, | and * are mathematics and not markup."""
    is_code = False
    for index, line in enumerate(lines):
        if not line:
            is_code = index > 0 and lines[index - 1].endswith("::")
        elif is_code or line.lstrip().startswith(">>>"):
            is_code = True
        else:  # Code in backticks is matched first, and stays as it is.
            lines[index] = re.sub(
                r"(`[^`]*`)|[|*]", lambda m: m[1] or rf"\{m[0]}", line
            )


def _public_signature(app, what, name, obj, options, signature, returns):
    """Users get these classes from a function, and never make one."""
    made = "Results Sweep Tail Tuned DryRun Estimate BoundCheck LemmaCheck"
    if what == "class" and (obj.__name__ in made.split() or name.endswith("Bound")):
        return "", None
    return (re.sub(r", _\w+=None", "", signature), returns) if signature else None


def _skip_tuple_fields(app, what, name, obj, skip, options):
    """The class's own docstring describes them."""
    return skip or str(obj.__doc__).startswith("Alias for field number")


def setup(app):
    """Sphinx calls this."""
    app.connect("autodoc-process-docstring", _keep_formulas, priority=400)
    app.connect("autodoc-process-signature", _public_signature)
    app.connect("autodoc-skip-member", _skip_tuple_fields)
