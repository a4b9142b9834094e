// Plain Wi-Fi: sources send at set rates along fixed routes, by unicast with link retries.
#pragma once

#include "stations.h"

#include <ns3/txop.h>
#include <ns3/wifi-mac-queue.h>

#include <algorithm>
#include <list>

class PlainWifi
{
  public:
    // Reads BYTES KEEP_NEWEST WARM_UP_S SECONDS FLOWS, and for each flow HERTZ HOPS NODE...
    PlainWifi(Stations& stations, std::istream& in)
        : m_stations(stations), m_queues(stations.devices.size())
    {
        double seconds;
        size_t flows;
        in >> m_bytes >> m_keepNewest >> m_fromS >> seconds >> flows;
        m_untilS = m_fromS + seconds;
        m_flows.resize(flows);
        for (Flow& flow : m_flows)
        {
            size_t hops;
            in >> flow.hertz >> hops;
            flow.route.resize(hops + 1);
            for (int& node : flow.route)
                in >> node;
        }
        NS_ABORT_MSG_UNLESS(in, "the list of flows is cut short");
    }

    // Prints each flow's mean age in seconds, and how many fresher updates it delivered.
    void Run()
    {
        using namespace ns3;
        m_stations.onPacket = [this](int, Ptr<const Packet> packet) {
            Simulator::ScheduleNow(&PlainWifi::Arrive, this, Stations::LabelOf<Update>(packet));
        };
        for (size_t node = 0; m_keepNewest && node < m_queues.size(); node++)
        {
            auto mac = m_stations.devices[node]->GetMac();
            mac->GetTxop()->GetWifiMacQueue()->SetMaxDelay(Seconds(m_untilS));
            NS_ABORT_UNLESS(mac->TraceConnectWithoutContext(
                "AckedMpdu", MakeBoundCallback(&PlainWifi::Acked, this, node)));
            NS_ABORT_UNLESS(mac->TraceConnectWithoutContext(
                "DroppedMpdu", MakeBoundCallback(&PlainWifi::Dropped, this, node)));
        }
        for (uint32_t flow = 0; flow < m_flows.size(); flow++)
            SampleAfter(m_draw->GetValue(), flow);
        Simulator::Stop(Seconds(m_untilS));
        Simulator::Run();
        for (Flow& flow : m_flows)
        {
            Age(flow);
            std::cout << flow.ageIntegral / (m_untilS - m_fromS) << ' ' << flow.deliveries << '\n';
        }
    }

  private:
    struct Update
    {
        double sampledS;
        uint32_t flow, hopsDone;
    };

    struct Flow
    {
        double hertz;
        std::vector<int> route;
        double heldS = 0, agedUntilS = 0, ageIntegral = 0;
        long deliveries = 0;
    };

    struct Queue // in front of a MAC that is given one frame at a time
    {
        std::list<Update> updates;
        bool macIsBusy = false;
    };

    static double NowS() { return ns3::Simulator::Now().GetSeconds(); }

    static void Acked(PlainWifi* self, size_t node, ns3::Ptr<const ns3::WifiMpdu>)
    {
        ns3::Simulator::ScheduleNow(&PlainWifi::FeedMac, self, node);
    }

    static void Dropped(PlainWifi* self, size_t node, ns3::WifiMacDropReason,
                        ns3::Ptr<const ns3::WifiMpdu> frame)
    {
        Acked(self, node, frame);
    }

    void SampleAfter(double periods, uint32_t flow)
    {
        ns3::Simulator::Schedule(ns3::Seconds(periods / m_flows[flow].hertz), &PlainWifi::Sample,
                                 this, flow);
    }

    void Sample(uint32_t flow)
    {
        Forward({NowS(), flow, 0});
        SampleAfter(m_draw->GetValue(0.9, 1.1), flow); // so that sources do not stay in step
    }

    void Arrive(Update update)
    {
        Flow& flow = m_flows[update.flow];
        if (++update.hopsDone < flow.route.size() - 1)
            return Forward(update);
        Age(flow);
        flow.deliveries += NowS() >= m_fromS && update.sampledS > flow.heldS;
        flow.heldS = std::max(flow.heldS, update.sampledS);
    }

    void Age(Flow& flow)
    {
        double sinceS = std::max(flow.agedUntilS, m_fromS);
        if (NowS() > sinceS)
            flow.ageIntegral += (NowS() - sinceS) * ((NowS() + sinceS) / 2 - flow.heldS);
        flow.agedUntilS = NowS();
    }

    void Forward(const Update& update)
    {
        if (!m_keepNewest)
            return Send(update);
        int node = m_flows[update.flow].route[update.hopsDone];
        Queue& queue = m_queues[node];
        auto place = queue.updates.begin();
        while (place != queue.updates.end() && place->flow != update.flow)
            ++place;
        queue.updates.insert(place == queue.updates.end() ? place : queue.updates.erase(place), update);
        if (!queue.macIsBusy)
            FeedMac(node);
    }

    void FeedMac(size_t node)
    {
        Queue& queue = m_queues[node];
        if ((queue.macIsBusy = !queue.updates.empty()))
        {
            Send(queue.updates.front());
            queue.updates.pop_front();
        }
    }

    void Send(const Update& update)
    {
        const int* hop = &m_flows[update.flow].route[update.hopsDone];
        m_stations.Send(hop[0], m_stations.devices[hop[1]]->GetAddress(), update, m_bytes);
    }

    Stations& m_stations;
    std::vector<Queue> m_queues;
    std::vector<Flow> m_flows;
    uint32_t m_bytes;
    bool m_keepNewest;
    double m_fromS, m_untilS;
    ns3::Ptr<ns3::UniformRandomVariable> m_draw = ns3::CreateObject<ns3::UniformRandomVariable>();
};
