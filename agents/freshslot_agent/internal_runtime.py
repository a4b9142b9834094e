"""The names of `internal` that deal with sockets, radios, the cipher and the process."""

from freshslot_agent.cli.main import main as agent_main
from freshslot_agent.node.node import NodeLogic
from freshslot_agent.node.outputs import Configured, Reconnect
from freshslot_agent.node.store import HeldUpdate, Store
from freshslot_agent.node.timer_trial import rehearse_report
from freshslot_agent.quantities import positive_seconds, seconds
from freshslot_agent.radios import wifi_airtime
from freshslot_agent.radios.keeper import RadioKeeper
from freshslot_agent.radios.receipts import Receipts
from freshslot_agent.radios.registry import make_radio
from freshslot_agent.radios.sim import MTU as SIMULATED_MTU
from freshslot_agent.radios.sim import air_identity, simulated_airtime_s, simulated_airtime_us
from freshslot_agent.runtime.command import require_unix, run_command
from freshslot_agent.runtime.keys import (
    Key,
    KeyDirectory,
    is_credential,
    key_text,
    load_key,
    new_key,
)
from freshslot_agent.runtime.link import (
    EVENTS,
    HANDSHAKE_MS,
    NOBLOCK,
    POLLIN,
    Caller,
    checked_endpoint,
    is_for_one_user,
    is_local,
)
from freshslot_agent.runtime.logs import RateLimitedLog, configure_logging, uses_json
from freshslot_agent.runtime.process import (
    SPARE_CORES,
    StopRequest,
    add_access_options,
    add_process_options,
    allow_open_files,
    freeze_heap,
    host_digest,
    key_for,
    tune_process,
)
from freshslot_agent.runtime.reactor import Reactor, monotonic_us
from freshslot_agent.runtime.same_user import bind_for_user
from freshslot_agent.runtime.socket_events import close_monitor, open_monitor, take_events
from freshslot_agent.runtime.station import Station
from freshslot_agent.runtime.streams import name_argument
from freshslot_agent.runtime.systemd import Notifier
