from collections import deque

from freshslot_agent.node.deliveries import Deliveries
from freshslot_agent.node.outputs import Deliver


def test_only_the_flows_that_remain_have_their_last_sample_remembered():
    outputs = deque()
    deliveries = Deliveries(outputs)
    stays, goes = Deliver("stays", b"a", 1000), Deliver("goes", b"b", 1000)
    for update in (stays, goes):
        deliveries.offer(update, is_flooded=True, is_flood_awake=True, now_us=2000)
    deliveries.keep_only({"stays"})
    for update in (stays, goes):
        deliveries.offer(update, is_flooded=True, is_flood_awake=True, now_us=3000)
    assert list(outputs) == [stays, goes, goes]
