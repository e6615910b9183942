"""List every public name for autosummary, which then makes a page of each from its docstring."""

import inspect
from pathlib import Path

import siqr_cvx
from siqr_cvx._moved import MOVED


def public_names(module):
    """Return a module's `__all__`, or else the names without an underscore that it defines."""
    if hasattr(module, "__all__"):
        return sorted(module.__all__)
    homes = {name: getattr(value, "__module__", None) for name, value in vars(module).items()}
    return sorted(name for name in homes if homes[name] == module.__name__ and name[0] != "_")


def pages(module):
    """Yield the name and the text of a module's page, and of those of the modules it exports."""
    things = {name: getattr(module, name) for name in public_names(module) if name not in MOVED}
    listed = [f"   {name}" for name, thing in things.items() if not inspect.ismodule(thing)]
    name = module.__name__
    head = [name, "=" * len(name), "", f".. automodule:: {name}", ""]
    yield name, "\n".join([*head, ".. autosummary::", "   :toctree: names", "", *listed, ""])
    for thing in filter(inspect.ismodule, things.values()):
        yield from pages(thing)


def write_pages(app, config):
    folder = Path(app.srcdir, "api")
    folder.mkdir(exist_ok=True)
    for name, text in pages(siqr_cvx):
        (folder / f"{name}.rst").write_text(text, encoding="utf-8")


def skip_scikit_learns(app, what, name, member, skip, options):
    """Leave out the methods that scikit-learn adds to each estimator: its manual has them."""
    is_foreign = not (getattr(member, "__module__", None) or "siqr_cvx").startswith("siqr_cvx")
    return (inspect.isroutine(member) and is_foreign) or name.endswith("_request") or None


def setup(app):
    app.connect("config-inited", write_pages)
    app.connect("autodoc-skip-member", skip_scikit_learns)
    return {"parallel_read_safe": True}
