"""Control messages. The rest of the code imports this package as `wire`.

Times are microseconds on the run's clock, unless they are named `local`. The annotations are the
checks that `decode` makes.
"""

from freshslot_agent.protocol.fields import MalformedError as MalformedError
from freshslot_agent.protocol.messages.codec import *
from freshslot_agent.protocol.messages.commands import *
from freshslot_agent.protocol.messages.joining import *
from freshslot_agent.protocol.messages.pings import *
from freshslot_agent.protocol.messages.report import *
from freshslot_agent.protocol.messages.schedule import *
from freshslot_agent.protocol.messages.values import *
