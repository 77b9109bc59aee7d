"""The manual as a site. Its source is the checkout itself, so that every link works there and here alike.

The lists of pages, notebooks and public names are made as it is built.
"""

import inspect
import json
import posixpath
import shutil
from html import escape
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import bvpareto_bayes as bv

ROOT = Path(__file__).parents[2]

_EXPLAINED = ("choosing", "tail-models", "events", "answers")
_REFERENCE = {
    "Data": (
        "reading",
        "recorded-data",
        "series",
        "maxima",
        "exposure",
        "pooling",
        "covariates",
        "../bvpareto_bayes/datasets/README",
    ),
    "Models": ("fitting", "tails", "many-columns", "models", "methods", "maximum-likelihood"),
    "Results": ("risk", "checking", "plots"),
    "Interfaces": ("api", "site/functions", "command", "batch", "formats"),
    "The project": ("calibration", "speed", "papers", "alternatives", "development", "extending", "../CHANGELOG"),
}

project, release = "bvpareto_bayes", bv.__version__
copyright = "the bvpareto_bayes developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**.md", "notebooks/*.ipynb", "bvpareto_bayes/datasets/README.md"]
exclude_patterns = [".*", "**/.*", "build"]

myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = "off"
highlight_language = "text"
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
napoleon_use_rtype = False
add_module_names = False
toc_object_entries_show_parents = "hide"
maximum_signature_line_length = 100

html_theme = "pydata_sphinx_theme"
html_title = project
html_math_renderer = "mathml"
html_copy_source = html_show_sourcelink = False
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_sidebars = {"README": [], "docs/site/functions": []}
html_theme_options = {"show_toc_level": 2}


def _toctree(pages: list[str], option: str = ":hidden:") -> str:
    return "\n".join(["", "```{toctree}", option, *(f"/{page}" for page in pages), "```", ""])


def _name(path: Path) -> str:
    return path.relative_to(ROOT).with_suffix("").as_posix()


def _explanations() -> str:
    return _toctree([f"docs/explained/{name}" for name in _EXPLAINED], ":maxdepth: 2")


def _reference() -> str:
    """Every other page of docs/, under its heading."""
    listed = {f"docs/{name}" for pages in _REFERENCE.values() for name in pages}
    if left := {_name(path) for path in ROOT.glob("docs/*.md")} - listed:
        raise ValueError(f"Add {sorted(left)} to _REFERENCE.")
    parts = ((f":caption: {title}\n:maxdepth: 1", pages) for title, pages in _REFERENCE.items())
    return "".join(_toctree([posixpath.normpath(f"docs/{name}") for name in pages], option) for option, pages in parts)


def _card(path: Path) -> str:
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    title = "".join(cells[0]["source"]).splitlines()[0].lstrip("# ")
    pictures = (out.get("data", {}).get("image/png") for cell in cells for out in cell.get("outputs", ()))
    picture = "".join(next(filter(None, pictures), "")).replace("\n", "")
    image = picture and f'<img alt="" src="data:image/png;base64,{picture}">'
    return f'<a href="../../{_name(path)}.html">{image}<span>{escape(title)}</span></a>'


def _gallery() -> str:
    paths = sorted(ROOT.glob("notebooks/*.ipynb"), key=lambda path: int(path.name.partition("-")[0]))
    return f'\n<div class="gallery">{"".join(map(_card, paths))}</div>\n' + _toctree(list(map(_name, paths)))


def _entry(name: str, value: object) -> str:
    if inspect.isclass(value):
        return f".. autoclass:: {name}\n   :members:\n"
    return f".. autofunction:: {name}\n" if callable(value) else ""


def _functions() -> str:
    from bvpareto_bayes.analysis.checks import Check
    from bvpareto_bayes.analysis.evidence import Evidence
    from bvpareto_bayes.batch.studies import Study
    from bvpareto_bayes.inference.maximum_likelihood import MaximumLikelihood
    from bvpareto_bayes.models.frozen import Frozen

    public = {f"{project}.{name}": getattr(bv, name) for name in bv.__all__}
    results = (Check, Evidence, MaximumLikelihood, Study, Frozen)
    sections = {
        "Functions": {name: value for name, value in public.items() if inspect.isfunction(value)},
        "What they return": {f"{kind.__module__}.{kind.__name__}": kind for kind in results},
        "PyMC distributions": {name: value for name, value in public.items() if inspect.isclass(value)},
    }
    for name, module in public.items():
        if inspect.ismodule(module):
            own = (key for key, value in vars(module).items() if getattr(value, "__module__", None) == name)
            keys = getattr(module, "__all__", None) or [key for key in own if not key.startswith("_")]
            sections[name.replace(project, "bv")] = {f"{name}.{key}": getattr(module, key) for key in keys}
    entries = {title: "\n".join(_entry(*item) for item in items.items()) for title, items in sections.items()}
    return "".join(f"\n## {title}\n\n```{{eval-rst}}\n{text}```\n" for title, text in entries.items())


_PARTS = {"docs/site/tutorials": _gallery, "docs/site/explanations": _explanations, "docs/site/reference": _reference}
_LISTS = _PARTS | {"docs/site/functions": _functions}


def _add_list(app: Sphinx, page: str, source: list[str]) -> None:
    source[0] += _toctree(list(_PARTS)) if page == root_doc else _LISTS.get(page, str)()


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copyfile(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def _formula(writer: HTML5Translator, node: nodes.Element) -> None:
    """MathML, which browsers draw by themselves, so that the site needs no network."""
    inline = isinstance(node, nodes.math)
    drawn = convert(node.astext(), display="inline" if inline else "block")
    writer.body.append(drawn if inline else f'<div class="formula">{drawn}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_formula, None), (_formula, None))
    app.connect("source-read", _add_list)
    app.connect("build-finished", _add_index)
