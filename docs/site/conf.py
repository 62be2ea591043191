"""Sphinx's settings for the manual. `make docs` builds it."""

import sys
from importlib.resources import files
from pathlib import Path

from jaxrisk.version import __version__

sys.path.insert(0, str(Path(__file__).parent))

project = "jaxrisk"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "mathml", "reference"]
exclude_patterns = ["site"]
highlight_language = "text"
smartquotes = False  # it would turn the hyphens of --flags into dashes

# Only Markdown that a git host renders too: anchors from headings, $...$ and fenced `math`.
myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]

default_role = "literal"  # docstrings quote code in single backticks

autodoc_typehints = "none"
autodoc_preserve_defaults = True
add_module_names = False
napoleon_use_ivar = True
napoleon_use_param = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"jaxrisk {release}"
html_math_renderer = "mathml"
# Browsers lay out formulas badly without a font made for them, and many machines have none.
html_static_path = ["static", str(files("ziamath") / "fonts" / "STIXTwoMath-Regular.ttf")]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
