"""What a run tells its user. The command prints it; in a program, it follows the settings of `logging`."""

import logging

log = logging.getLogger("jaxtemper")
