"""``dssp new``"""

import keyword
import re
import shlex
import sys
from pathlib import Path
from string import Template

import click

_TEMPLATES = Path(__file__).with_name("templates")
_FILES = {"service.py": "{}.py", "manifest.toml": "{}.toml", "test.py": "test_{}.py"}


@click.command()
@click.argument("folder", metavar="NAME", type=click.Path(file_okay=False, path_type=Path))
def new(folder: Path) -> None:
    """Write a service, its manifest and a test.

    They go in the folder NAME.
    """
    name = folder.name
    module = name.replace("-", "_")
    class_name = "".join(word[:1].upper() + word[1:] for word in module.split("_"))
    if problem := _problem_with(name, module, class_name):
        raise click.BadParameter(f'"{name}" {problem}', param_hint="NAME")
    paths = {template: folder / pattern.format(module) for template, pattern in _FILES.items()}
    for path in paths.values():
        if path.exists():
            raise click.ClickException(f"{path} exists already, so nothing was written")
    folder.mkdir(parents=True, exist_ok=True)
    for template, path in paths.items():
        text = Template((_TEMPLATES / f"{template}.tmpl").read_text(encoding="utf-8"))
        path.write_text(text.substitute(name=name, module=module, Class=class_name), "utf-8")
        click.echo(f"wrote {path}")
    click.echo(f"Run it:  dssp run {shlex.quote(str(paths['manifest.toml']))}")
    click.echo(f"Test it: pytest {shlex.quote(str(folder))}")


def _problem_with(name: str, module: str, class_name: str) -> str | None:
    from dssp.core.service.spec import RESERVED
    from dssp.system import BUILT_IN

    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,63}", name):
        return 'must start with a letter, and have only letters, digits, "_" and "-"'
    if name in BUILT_IN or name in RESERVED:
        return "is a name that every node uses already"
    if module in (*sys.stdlib_module_names, "dssp", "pytest", "conftest"):
        return f'would hide the Python module of that name. Try "my_{module}"'
    if keyword.iskeyword(module) or keyword.iskeyword(class_name) or class_name == "Increment":
        return f'cannot name a module and its class. Try "my_{module}"'
    return None
