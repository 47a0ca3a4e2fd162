"""``dssp run``"""

from dataclasses import replace
from functools import partial
from typing import Any

import click

from dssp.cli.check import checked, manifests_argument, set_option, stand_ins_option
from dssp.cli.serving import DEFAULT_HOST, Serving, host_option, port_option, serving_options


@click.command()
@manifests_argument
@port_option
@host_option
@set_option
@stand_ins_option
@click.option("--watch", is_flag=True, help="Apply edits, restarting only what they change.")
@click.option("--stopped", is_flag=True, help="Start with the emergency stop engaged.")
@click.option("--node", metavar="NAME", help="Run just this node of a fleet.")
@click.option(
    "--allow-origin", multiple=True, metavar="ORIGIN", help="Let this site's pages in. Repeatable."
)
@click.option(
    "--allow-host", multiple=True, metavar="NAME", help="Answer to this host name too. Repeatable."
)
@serving_options
def run(serving: Serving, **options: Any) -> None:
    """Check manifests, then start and serve their services.

    MANIFEST is a .toml or .xml file, or the name of a bundled manifest such as rover. Prints
    "ready: URL" once every service has started. Ctrl-C stops them; a second one exits at once.
    """
    from dssp.cli.hosting import host_node
    from dssp.cli.running import Run
    from dssp.manifest.keys import MAIN_NODE
    from dssp.manifest.problems import suggest

    asked = Run(serving=serving, **options)
    plan = checked(asked.manifests, sets=asked.sets, stand_ins=asked.stand_ins)
    name = asked.node or MAIN_NODE
    if name not in plan.nodes:
        hint = suggest(name, plan.nodes, "Its nodes")
        raise click.BadParameter(f'the manifest has no node "{name}".{hint}', param_hint="--node")
    settings = plan.nodes[name]
    port = settings.port if serving.port is None else serving.port
    here = replace(serving, host=serving.host or settings.host or DEFAULT_HOST, port=port)
    host_node(partial(asked.work, plan), here, name if plan.is_fleet else None, plan.urls())
