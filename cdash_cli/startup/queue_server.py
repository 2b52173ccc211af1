"""For `start-re-manager --startup-module cdash_cli.startup.queue_server`.

The rig is that of the startup file $CDASH_STARTUP, or of the IOC under $CDASH_PREFIX, or else
simulated. Runs go to $CDASH_STORE, a folder or a URL.
"""

from cdash_cli.queueing import worker_namespace as _worker_namespace

globals().update(_worker_namespace())
