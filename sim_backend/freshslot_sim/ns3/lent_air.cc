// Lends the air to another process, which keeps the time. Times are in microseconds.
// Standard input describes the stations, and then gives commands:
//   send TIME NODE TO FRAME BYTES LEAST   hand the radio a datagram, whose every try lasts LEAST or more
//   link TIME FROM TO RELIABILITY         change a link
//   path TIME FROM TO LOSS_DB             change a path loss
//   until TIME                            run, and print what has happened:
//       began NODE FRAME START END        a try is on the air
//       decoded NODE HEARER IS_KEPT       the try has not collided there, but it may have faded
//       heard NODE HEARER                 the hearer's host has the frame
//       dropped NODE FRAME                the radio has given it up
//       next TIME                         no frame can end sooner, or -1 if none waits
#include "stations.h"

#include <ns3/txop.h>
#include <ns3/wifi-mac-queue.h>
#include <ns3/wifi-phy.h>
#include <ns3/wifi-psdu.h>

#include <algorithm>
#include <limits>

using namespace ns3;

class LentAir
{
  public:
    explicit LentAir(Stations& stations) : m_stations(stations), m_radios(stations.devices.size())
    {
        stations.onPacket = [](int node, int sender, Ptr<const Packet>) {
            std::cout << "heard " << sender << ' ' << node << '\n';
        };
        for (size_t node = 0; node < m_radios.size(); node++)
        {
            auto device = stations.devices[node];
            m_radios[node].queue = device->GetMac()->GetTxop()->GetWifiMacQueue();
            stations.fading[node]->onDecoded = [&stations, node](auto sender, bool isKept) {
                std::cout << "decoded " << stations.NumberOf(sender) << ' ' << node << ' ' << isKept
                          << '\n';
            };
            NS_ABORT_UNLESS(device->GetPhy()->TraceConnectWithoutContext(
                "PhyTxPsduBegin", MakeBoundCallback(&Began, this, node)));
            NS_ABORT_UNLESS(device->GetMac()->TraceConnectWithoutContext(
                "DroppedMpdu", MakeBoundCallback(&Dropped, node)));
            NS_ABORT_UNLESS(device->GetMac()->GetTxop()->TraceConnectWithoutContext(
                "BackoffTrace", MakeBoundCallback(&BackedOff, this, node)));
        }
    }

    void Serve(std::istream& in)
    {
        std::string verb;
        for (int64_t timeUs; in >> verb >> timeUs;)
        {
            RunUntil(timeUs);
            if (verb == "send")
            {
                int64_t node, to, frame, bytes, leastUs;
                in >> node >> to >> frame >> bytes >> leastUs;
                Radio& radio = m_radios.at(node);
                radio.leastUs = radio.HasFrames() ? std::min(radio.leastUs, leastUs) : leastUs;
                uint32_t taken = radio.queue->GetTotalReceivedPackets();
                m_stations.Send(node, to, frame, bytes);
                if (radio.queue->GetTotalReceivedPackets() == taken) // A full queue leaves no trace.
                    std::cout << "dropped " << node << ' ' << frame << '\n';
            }
            else if (verb == "link")
            {
                int from, to;
                double reliability;
                in >> from >> to >> reliability;
                m_stations.SetReliability(from, to, reliability);
            }
            else if (verb == "path")
            {
                int from, to;
                double lossDb;
                in >> from >> to >> lossDb;
                m_stations.SetLoss(from, to, lossDb);
            }
            else
            {
                NS_ABORT_MSG_UNLESS(verb == "until", "no such command: " << verb);
                std::cout << "next " << NextEndUs() << std::endl;
            }
        }
    }

  private:
    struct Radio
    {
        Ptr<WifiMacQueue> queue; // A unicast stays in it until it is acked or given up.
        int64_t leastUs = 0;     // No frame in the queue is shorter.
        int64_t endUs = 0;
        int64_t backoffEndUs = 0; // A busy channel makes it later still.

        bool HasFrames() const { return queue->GetNPackets() > 0; }
    };

    static int64_t NowUs() { return Simulator::Now().GetMicroSeconds(); }

    // A stop overtakes the events that are scheduled for the same time after it, so it is repeated
    // until it is the only one.
    static void RunUntil(int64_t timeUs)
    {
        NS_ABORT_MSG_IF(timeUs < NowUs(), timeUs << " has passed");
        for (uint64_t events = 0; events != 1;)
        {
            uint64_t before = Simulator::GetEventCount();
            Simulator::Stop(MicroSeconds(timeUs) - Simulator::Now());
            Simulator::Run();
            events = Simulator::GetEventCount() - before;
        }
    }

    int64_t NextEndUs() const
    {
        const int64_t never = std::numeric_limits<int64_t>::max();
        int64_t nextUs = never;
        for (size_t node = 0; node < m_radios.size(); node++)
        {
            const Radio& radio = m_radios[node];
            if (radio.endUs > NowUs())
                nextUs = std::min(nextUs, radio.endUs);
            else if (radio.HasFrames())
                nextUs = std::min(nextUs, EarliestStartUs(node) + radio.leastUs);
        }
        return nextUs == never ? -1 : nextUs;
    }

    int64_t EarliestStartUs(size_t node) const
    {
        Ptr<WifiPhy> phy = m_stations.devices[node]->GetPhy();
        int64_t difsUs = (phy->GetSifs() + 2 * phy->GetSlot()).GetMicroSeconds();
        int64_t busyUs = phy->GetDelayUntilIdle().GetMicroSeconds();
        return std::max({NowUs() + (busyUs ? busyUs + difsUs : 0), m_radios[node].endUs + difsUs,
                         m_radios[node].backoffEndUs});
    }

    static int64_t FrameIn(Ptr<const Packet> body)
    {
        const uint32_t llcBytes = 8;
        return Stations::LabelOf<int64_t>(body->CreateFragment(llcBytes, sizeof(int64_t)));
    }

    static void Began(LentAir* self, size_t node, WifiConstPsduMap sent, WifiTxVector how, double)
    {
        Ptr<const WifiPsdu> frame = sent.begin()->second;
        if (!frame->GetHeader(0).IsData())
            return;
        WifiPhyBand band = self->m_stations.devices[node]->GetPhy()->GetPhyBand();
        Time end = Simulator::Now() + WifiPhy::CalculateTxDuration(sent, how, band);
        int64_t endUs = self->m_radios[node].endUs = (end.GetNanoSeconds() + 999) / 1000;
        std::cout << "began " << node << ' ' << FrameIn(frame->GetPayload(0)) << ' ' << NowUs() << ' '
                  << endUs << '\n';
    }

    static void BackedOff(LentAir* self, size_t node, uint32_t slots, uint8_t)
    {
        int64_t slotUs = self->m_stations.devices[node]->GetPhy()->GetSlot().GetMicroSeconds();
        self->m_radios[node].backoffEndUs = NowUs() + slots * slotUs;
    }

    static void Dropped(size_t node, WifiMacDropReason, Ptr<const WifiMpdu> frame)
    {
        std::cout << "dropped " << node << ' ' << FrameIn(frame->GetPacket()) << '\n';
    }

    Stations& m_stations;
    std::vector<Radio> m_radios;
};

int main()
{
    std::ios::sync_with_stdio(false);
    std::cin.tie(nullptr);
    Stations stations(std::cin);
    LentAir(stations).Serve(std::cin);
    Simulator::Destroy();
}
