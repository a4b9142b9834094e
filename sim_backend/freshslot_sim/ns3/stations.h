// Ad hoc 802.11 stations at fixed rates, without RTS/CTS, under ns-3's default error model.
#pragma once

#include <ns3/boolean.h>
#include <ns3/constant-position-mobility-model.h>
#include <ns3/error-model.h>
#include <ns3/propagation-delay-model.h>
#include <ns3/propagation-loss-model.h>
#include <ns3/random-variable-stream.h>
#include <ns3/rng-seed-manager.h>
#include <ns3/simulator.h>
#include <ns3/string.h>
#include <ns3/wifi-mac-header.h>
#include <ns3/wifi-mac.h>
#include <ns3/wifi-net-device.h>
#include <ns3/yans-wifi-channel.h>
#include <ns3/yans-wifi-helper.h>

#include <cmath>
#include <functional>
#include <iostream>
#include <map>
#include <string>
#include <vector>

// ns-3 asks it only about frames that were decoded, so a faded frame still takes up the channel.
// An ACK names no sender, and never fades.
class Fading : public ns3::ErrorModel
{
  public:
    std::map<ns3::Mac48Address, double> reliabilityFrom;
    double unicastExponent = 1;
    std::function<void(ns3::Mac48Address sender, bool isKept)> onDecoded = [](auto, auto) {};

  private:
    bool DoCorrupt(ns3::Ptr<ns3::Packet> frame) override
    {
        ns3::WifiMacHeader header;
        frame->PeekHeader(header);
        if (header.IsAck())
            return false;
        double exponent = header.GetAddr1().IsGroup() ? 1 : unicastExponent;
        bool isKept = m_draw->GetValue() < std::pow(reliabilityFrom[header.GetAddr2()], exponent);
        onDecoded(header.GetAddr2(), isKept);
        return !isKept;
    }

    void DoReset() override {}

    ns3::Ptr<ns3::UniformRandomVariable> m_draw = ns3::CreateObject<ns3::UniformRandomVariable>();
};

class Stations
{
  public:
    static constexpr int everyone = -1;
    std::vector<ns3::Ptr<ns3::WifiNetDevice>> devices;
    std::vector<ns3::Ptr<Fading>> fading;
    std::function<void(int node, int sender, ns3::Ptr<const ns3::Packet>)> onPacket;

    // Reads STANDARD BROADCAST_MBITS UNICAST_MBITS UNICAST_EXPONENT SEED NODES PATHS,
    // and for each path FROM TO LOSS_DB RELIABILITY.
    explicit Stations(std::istream& in)
    {
        using namespace ns3;
        int seed, count, paths;
        double unicastExponent;
        in >> m_standard >> m_broadcastMbits >> m_unicastMbits >> unicastExponent;
        in >> seed >> count >> paths;
        NS_ABORT_MSG_UNLESS(in, "the description of the stations is cut short");
        RngSeedManager::SetRun(seed);
        NodeContainer nodes(count);
        m_losses = CreateObject<MatrixPropagationLossModel>(); // total, unless a path is given
        NetDeviceContainer installed = Install(nodes, m_losses);
        for (int node = 0; node < count; node++)
        {
            devices.push_back(DynamicCast<WifiNetDevice>(installed.Get(node)));
            fading.push_back(CreateObject<Fading>());
            fading[node]->unicastExponent = unicastExponent;
            m_numbers[AddressOf(node)] = node;
            devices[node]->GetPhy()->SetPostReceptionErrorModel(fading[node]);
            devices[node]->SetReceiveCallback(MakeCallback(&Stations::Receive, this));
        }
        while (paths--)
        {
            int from, to;
            double lossDb, reliability;
            in >> from >> to >> lossDb >> reliability;
            NS_ABORT_MSG_UNLESS(in, "the list of paths is cut short");
            SetLoss(from, to, lossDb);
            SetReliability(from, to, reliability);
        }
    }

    void SetLoss(int from, int to, double lossDb)
    {
        m_losses->SetLoss(devices.at(from)->GetNode()->GetObject<ns3::MobilityModel>(),
                          devices.at(to)->GetNode()->GetObject<ns3::MobilityModel>(), lossDb, false);
    }

    void SetReliability(int from, int to, double reliability)
    {
        fading.at(to)->reliabilityFrom[AddressOf(from)] = reliability;
    }

    int NumberOf(ns3::Mac48Address address) const { return m_numbers.at(address); }

    // A UDP datagram of `bytes` that begins with `label`. There is no IP stack, and so no ARP.
    template <typename Label>
    void Send(int node, int to, const Label& label, uint32_t bytes)
    {
        const uint32_t ipAndUdpBytes = 28;
        auto packet = ns3::Create<ns3::Packet>(reinterpret_cast<const uint8_t*>(&label), sizeof label);
        packet->AddPaddingAtEnd(bytes + ipAndUdpBytes - sizeof label);
        devices.at(node)->Send(packet, AddressOf(to), 0x0800);
    }

    template <typename Label>
    static Label LabelOf(ns3::Ptr<const ns3::Packet> packet)
    {
        Label label;
        packet->CopyData(reinterpret_cast<uint8_t*>(&label), sizeof label);
        return label;
    }

  private:
    ns3::Mac48Address AddressOf(int node) const
    {
        return node == everyone ? ns3::Mac48Address::GetBroadcast()
                                : devices.at(node)->GetMac()->GetAddress();
    }

    ns3::StringValue Mode(int mbits) const
    {
        std::string family = m_standard == 'a' ? "Ofdm" : mbits <= 2 ? "Dsss" : "ErpOfdm";
        return ns3::StringValue(family + "Rate" + std::to_string(mbits) + "Mbps");
    }

    ns3::NetDeviceContainer Install(ns3::NodeContainer& nodes,
                                    ns3::Ptr<ns3::PropagationLossModel> losses)
    {
        using namespace ns3;
        for (uint32_t node = 0; node < nodes.GetN(); node++)
            nodes.Get(node)->AggregateObject(CreateObject<ConstantPositionMobilityModel>());
        auto channel = CreateObject<YansWifiChannel>();
        channel->SetPropagationDelayModel(CreateObject<ConstantSpeedPropagationDelayModel>());
        channel->SetPropagationLossModel(losses);
        YansWifiPhyHelper radio;
        radio.SetChannel(channel);
        WifiMacHelper adHoc;
        adHoc.SetType("ns3::AdhocWifiMac", "QosSupported", BooleanValue(false));
        WifiHelper helper;
        helper.SetStandard(m_standard == 'a' ? WIFI_STANDARD_80211a : WIFI_STANDARD_80211g);
        helper.SetRemoteStationManager("ns3::ConstantRateWifiManager",
                                       "DataMode", Mode(m_unicastMbits),
                                       "ControlMode", Mode(m_broadcastMbits),
                                       "NonUnicastMode", Mode(m_broadcastMbits));
        return helper.Install(radio, adHoc, nodes);
    }

    bool Receive(ns3::Ptr<ns3::NetDevice> device, ns3::Ptr<const ns3::Packet> packet, uint16_t,
                 const ns3::Address& from)
    {
        onPacket(device->GetNode()->GetId(), NumberOf(ns3::Mac48Address::ConvertFrom(from)), packet);
        return true;
    }

    ns3::Ptr<ns3::MatrixPropagationLossModel> m_losses;
    char m_standard;
    int m_broadcastMbits, m_unicastMbits;
    std::map<ns3::Mac48Address, int> m_numbers;
};
