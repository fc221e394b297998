"""The `online-sqn` command, and how it ends."""

from __future__ import annotations

import logging
import os
import sys

import click

from online_sqn.cli import demo, inspect, learn, rows, serve, snapshots
from online_sqn.cli.configuration import make_configurable
from online_sqn.cli.process import set_up_imports, set_up_logging, set_up_threads
from online_sqn.errors import OnlineSQNError, OptionError

log = logging.getLogger(__name__)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="online-sqn")
def root() -> None:
    """Online regression and classification from Kafka, files or HTTP.

    Any option can also come from an ONLINE_SQN_* variable, or from --config FILE.toml.
    """


for _command in (
    demo.demo,
    learn.learn,
    rows.predict,
    rows.evaluate,
    rows.produce,
    inspect.inspect,
    snapshots.snapshots,
    serve.serve,
    serve.report,
):
    root.add_command(_command)
make_configurable(root)


def main() -> None:
    set_up_logging()
    set_up_threads()
    set_up_imports()
    try:
        root.main(prog_name="online-sqn")
    except OnlineSQNError as error:
        log.error("%s", error)
        sys.exit(2 if isinstance(error, OptionError) else 1)
    except MemoryError:
        log.error("Out of memory. Use fewer hidden units or columns, or a smaller --batch-size.")
        sys.exit(1)
    except Exception as error:
        if os.environ.get("ONLINE_SQN_DEBUG"):
            raise
        if isinstance(error, OSError):
            log.error("%s", error)
        else:
            log.error("Unexpected %r. Set ONLINE_SQN_DEBUG=1 for a traceback to report.", error)
        sys.exit(1)
