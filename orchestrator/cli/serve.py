from pathlib import Path

import click

from orchestrator.cli.arguments import run_scorer_option
from orchestrator.cli.printing import say, show
from orchestrator.errors import InputError

FILE = click.Path(path_type=Path, dir_okay=False)


@click.command()
@click.argument("folders", metavar="DIR...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "--host", default="127.0.0.1", metavar="H", help="The address to listen on. Default: this machine only."
)
@click.option(
    "--port", type=click.IntRange(0, 65535), metavar="P", help="Default: 8642, or any free one. 0 takes any."
)
@click.option("--read-only", is_flag=True, help="Show everything, and record nothing.")
@click.option("--cert", type=FILE, help="A TLS certificate, as PEM. With it the page is served over https.")
@click.option("--key", type=FILE, help="Its private key, unless the certificate's file holds that too.")
@click.option(
    "--allow-host",
    "names",
    metavar="NAME",
    multiple=True,
    help="Another name of this machine. May be repeated.",
)
@click.option(
    "--token-file", type=FILE, help="Keep the token in this file, so that open pages outlive a restart."
)
@run_scorer_option
def serve(
    folders: tuple[Path, ...],
    host: str,
    port: int | None,
    read_only: bool,
    cert: Path | None,
    key: Path | None,
    names: tuple[str, ...],
    token_file: Path | None,
    run_scorer: bool,
) -> None:
    """Watch campaigns in a browser, and enter results at the rig.

    The first line of output is the address, with its token. It needs no driver, and runs until Ctrl-C.
    """
    from orchestrator.folder.locate import locate
    from orchestrator.live.server import Server
    from orchestrator.live.site import Site

    if key and not cert:
        raise InputError("--key belongs to a certificate. Give --cert too.")
    site = Site([locate(folder) for folder in folders], read_only=read_only, run_scorer=run_scorer)
    server = Server(site, host, port, names, token_file, cert, key)
    show(server.address)
    if server.is_open:
        rights = "read every result and file" if read_only else "read, enter and approve runs"
        say(f"Warning: the page is open to the network. Whoever has this address can {rights}.")
        if not cert:
            say("Warning: the token and the results travel unencrypted. For TLS, give --cert and --key.")
    say("Open that address in a browser. Ctrl-C ends the server.")
    server.run()
