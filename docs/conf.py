"""The site is built from the repository's root, so that its links work in a checkout too."""

import inspect
from typing import Any

from sphinx.application import Sphinx
from sphinx.util.inspect import stringify_signature

project = "pymc_raking"
html_title = project
root_doc = "docs/index"
include_patterns = ["docs/*.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "tests"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "numpydoc"]
html_theme = "furo"
html_show_copyright = False
html_extra_path = ["site/index.html"]
html_static_path = ["site/style.css"]
html_css_files = ["style.css"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
default_role = "literal"
numpydoc_show_class_members = False
myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = "off"  # `make notebooks` saves their outputs, and the tests run them
nb_merge_streams = True


def own_arguments(
    app: Sphinx, what: str, name: str, documented: Any, options: Any, signature: str, returned: str
) -> tuple[str, None] | None:
    """Sphinx would show those of `__new__`, which only records the call."""
    if what == "class" and signature == "(*args, **kwargs)":
        return stringify_signature(inspect.signature(documented), show_annotation=False), None
    return None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-signature", own_arguments)
