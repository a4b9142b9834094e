// Lends the air to another process, which keeps the time. Times are in microseconds.
//   send TIME NODE FRAME BYTES   broadcast a datagram then
//   until TIME                   run, print what happened, and then print `done`:
//       began FRAME END          it is on the air, until END
//       dropped FRAME            the MAC gave up waiting for the channel
//       heard FRAME NODE
#pragma once

#include "stations.h"

#include <ns3/wifi-psdu.h>

#include <string>

class LentAir
{
  public:
    explicit LentAir(Stations& stations) : m_stations(stations)
    {
        using namespace ns3;
        stations.onPacket = [](int node, Ptr<const Packet> packet) {
            std::cout << "heard " << Stations::LabelOf<int64_t>(packet) << ' ' << node << '\n';
        };
        for (auto& device : stations.devices)
        {
            NS_ABORT_UNLESS(
                device->GetPhy()->TraceConnectWithoutContext("PhyTxPsduBegin", MakeCallback(&Began)));
            NS_ABORT_UNLESS(
                device->GetMac()->TraceConnectWithoutContext("DroppedMpdu", MakeCallback(&Dropped)));
        }
    }

    void Serve(std::istream& in)
    {
        using namespace ns3;
        std::string verb;
        for (int64_t timeUs; in >> verb >> timeUs;)
        {
            Time wait = MicroSeconds(timeUs) - Simulator::Now();
            NS_ABORT_MSG_IF(wait.IsStrictlyNegative(), verb << ": " << timeUs << " has passed");
            if (verb == "send")
            {
                int64_t node, frame, bytes;
                in >> node >> frame >> bytes;
                Simulator::Schedule(wait, &LentAir::Broadcast, this, node, frame, bytes);
                continue;
            }
            NS_ABORT_MSG_UNLESS(verb == "until", "no such command: " << verb);
            Simulator::Stop(wait);
            Simulator::Run();
            std::cout << "done" << std::endl;
        }
    }

  private:
    void Broadcast(int64_t node, int64_t frame, int64_t bytes)
    {
        m_stations.Send(node, ns3::Mac48Address::GetBroadcast(), frame, bytes);
    }

    static int64_t FrameIn(ns3::Ptr<const ns3::Packet> body)
    {
        const uint32_t llcBytes = 8;
        return Stations::LabelOf<int64_t>(body->CreateFragment(llcBytes, sizeof(int64_t)));
    }

    static void Began(ns3::WifiConstPsduMap sent, ns3::WifiTxVector how, double)
    {
        using namespace ns3;
        Time end = Simulator::Now() + WifiPhy::CalculateTxDuration(sent, how, WIFI_PHY_BAND_5GHZ);
        std::cout << "began " << FrameIn(sent.begin()->second->GetPayload(0)) << ' '
                  << (end.GetNanoSeconds() + 999) / 1000 << '\n';
    }

    static void Dropped(ns3::WifiMacDropReason, ns3::Ptr<const ns3::WifiMpdu> frame)
    {
        std::cout << "dropped " << FrameIn(frame->GetPacket()) << '\n';
    }

    Stations& m_stations;
};
