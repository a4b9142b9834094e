// Standard input describes the stations, and then says `plain` or `lend` and what that one reads.
#include "lent_air.h"
#include "plain_wifi.h"

int main()
{
    std::ios::sync_with_stdio(false);
    Stations stations(std::cin);
    std::string use;
    std::cin >> use;
    NS_ABORT_MSG_UNLESS(use == "plain" || use == "lend", "no such use: " << use);
    if (use == "plain")
        PlainWifi(stations, std::cin).Run();
    else
        LentAir(stations).Serve(std::cin);
    ns3::Simulator::Destroy();
}
