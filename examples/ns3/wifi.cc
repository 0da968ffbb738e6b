// 802.11a stations send 1,500 bytes at 54 Mb/s to one receiver, in sessions that come and go, or as random arrivals.
// They follow ns-3's own DCF, or a rule that goes around their MAC and hands frames to the PHY.
#include "aloha_policy.h"

#include <ns3/core-module.h>
#include <ns3/mobility-module.h>
#include <ns3/propagation-module.h>
#include <ns3/wifi-module.h>

#include <cstdio>
#include <memory>

using namespace ns3;

static_assert(ALOHA_SENSES && ALOHA_PACKET_SLOTS == 28 && ALOHA_GAP_SLOTS == 7 && ALOHA_BANDS == 1,
              "This policy has other timing than 802.11a. Export it with --scenario wifi-anywhere.");

const int SLOT_US = 9, DIFS_US = 34, SIFS_AND_ACK_US = 44;
const int PAYLOAD_BYTES = 1500, LLC_BYTES = 8, RETRY_LIMIT = 7, BUFFER = 20;
const double LAST_START_SECONDS = 0.0315;

// All that a station has observed since its last chance to start.
struct Past {
    int slots = 0;
    bool wasBusy = false, heardAck = false;
    bool sent = false, succeeded = false, gaveUp = false;
};

struct Rule {
    virtual ~Rule() = default;
    virtual bool Sends(const Past& past, int queue) = 0;
    Ptr<UniformRandomVariable> random = CreateObject<UniformRandomVariable>();
};

// Binary exponential backoff. It should do as stock DCF does, which checks the adapter.
struct Backoff : Rule {
    bool Sends(const Past& past, int queue) override {
        if (past.sent) {
            window = past.succeeded || past.gaveUp ? 16 : std::min(2 * window, 1024);
            counter = random->GetInteger(0, window - 1);
        } else if (!past.wasBusy && counter > 0) {
            counter--;
        }
        return queue > 0 && counter == 0;
    }
    int window = 16;
    int counter = random->GetInteger(0, 15);
};

// The exported code expects a call in every slot, so it is told of a busy stretch when that is over.
struct Exported : Rule {
    Exported() { aloha_init(&user, 0); }

    bool Sends(const Past& past, int queue) override {
        const int own = past.sent ? ALOHA_PACKET_SLOTS : 0;
        const int fewest = own + (past.heardAck && !past.succeeded);
        const int busy = past.wasBusy ? std::max({past.slots - ALOHA_GAP_SLOTS - 1, fewest, 1}) : 0;
        for (int slot = 1; slot <= busy; slot++) {
            const bool isAck = slot == own ? past.succeeded : slot == busy && past.heardAck;
            const int heard = slot < own ? ALOHA_IDLE : isAck ? ALOHA_ACK : ALOHA_COLLISION;
            Step(queue, heard, slot <= own, slot < own, slot == own && past.gaveUp);
        }
        for (int slot = 0; slot < (busy ? ALOHA_GAP_SLOTS : 0); slot++) Step(queue, ALOHA_IDLE);
        return Step(queue, ALOHA_IDLE);
    }

    bool Step(int queue, int heard, bool sent = false, bool onAir = false, bool gaveUp = false) {
        aloha_observation seen = {};
        seen.queue = std::min(queue, ALOHA_BUFFER);
        seen.heard = heard;
        seen.sent = sent;
        seen.on_air = onAir;
        seen.gave_up = gaveUp;
        float draws[ALOHA_DRAWS];
        for (float& draw : draws) draw = random->GetInteger(0, 0xFFFFFF) / 16777216.0f;
        return aloha_step(&user, &seen, draws).send;
    }

    aloha_user user;
};

// A station's wait is the time since its last success, or since its session began.
struct Totals {
    double waitIntegral = 0, secondsWithPacket = 0;
    long deliveries = 0;
    double WaitMs() const { return secondsWithPacket > 0 ? 1000 * waitIntegral / secondsWithPacket : 0; }
    double AccessMs() const { return 1000 * secondsWithPacket / std::max(deliveries, 1L); }
    double Mbps(double seconds) const { return deliveries * 8e-6 * PAYLOAD_BYTES / seconds; }
};

struct Traffic {
    double sessionSeconds;  // or 0 for no pauses
    double arrivalsPerSecond;  // if above 0, in place of sessions
};

// RegisterListener takes a plain pointer in older versions of ns-3, and a shared one in newer.
struct AnyPointer {
    operator WifiPhyListener*() const { return shared.get(); }
    operator std::shared_ptr<WifiPhyListener>() const { return shared; }
    std::shared_ptr<WifiPhyListener> shared;
};

// Without a rule it leaves all to its MAC.
class Station : public WifiPhyListener, public std::enable_shared_from_this<Station> {
  public:
    Station(Ptr<WifiNetDevice> device, Address receiver, Rule* rule, Traffic traffic, Totals& totals)
        : device(device), receiver(receiver), rule(rule), traffic(traffic), totals(totals) {
        Simulator::Schedule(Seconds(random->GetValue(0, LAST_START_SECONDS)), &Station::SwitchOn, this);
    }

    void EndWait() {
        const double waited = queue > 0 ? (Now() - waitingSince).GetSeconds() : 0;
        totals.waitIntegral += waited * waited / 2;
        totals.secondsWithPacket += waited;
        waitingSince = Now();
    }

  private:
    void SwitchOn() {
        device->GetPhy()->TraceConnectWithoutContext("MonitorSnifferRx", MakeCallback(&Station::Received, this));
        if (rule) {
            device->GetPhy()->RegisterListener(AnyPointer{shared_from_this()});
            lastChance = Now();
            chance = Simulator::Schedule(MicroSeconds(DIFS_US), &Station::Chance, this);
            if (!device->GetPhy()->IsStateIdle()) Busy(device->GetPhy()->GetDelayUntilIdle());
        } else {
            device->GetMac()->TraceConnectWithoutContext("AckedMpdu", MakeCallback(&Station::Left, this));
            device->GetMac()->TraceConnectWithoutContext("DroppedMpdu", MakeCallback(&Station::Dropped, this));
        }
        if (traffic.arrivalsPerSecond > 0) {
            AwaitArrival();
        } else {
            BeginSession(traffic.sessionSeconds == 0 || random->GetValue() < 0.5);
        }
    }

    Time Exponential(double meanSeconds) { return Seconds(-meanSeconds * std::log(1 - random->GetValue())); }

    void BeginSession(bool isOn) {
        EndWait();
        queue = isOn ? BUFFER : 0;
        if (!rule) FeedMac();
        const Time length = Exponential(traffic.sessionSeconds);
        if (traffic.sessionSeconds > 0) Simulator::Schedule(length, &Station::BeginSession, this, !isOn);
    }

    void AwaitArrival() { Simulator::Schedule(Exponential(1 / traffic.arrivalsPerSecond), &Station::Arrive, this); }

    void Arrive() {
        if (queue == 0) EndWait();
        queue = std::min(queue + 1, BUFFER);
        if (!rule) FeedMac();
        AwaitArrival();
    }

    // The head packet was delivered or given up. In a session another takes its place.
    void Remove() {
        if (traffic.arrivalsPerSecond == 0) return;
        if (queue == 1) EndWait();
        queue = std::max(queue - 1, 0);
    }

    // The MAC holds the head packet alone.
    void FeedMac() {
        const auto held = device->GetMac()->GetTxop()->GetWifiMacQueue();
        if (queue == 0) held->Flush();
        if (queue > 0 && held->IsEmpty()) device->Send(Create<Packet>(PAYLOAD_BYTES), receiver, 0x0800);
    }

    void Left(Ptr<const WifiMpdu>) {
        Simulator::ScheduleNow(&Station::Remove, this);
        Simulator::ScheduleNow(&Station::FeedMac, this);
    }

    void Dropped(WifiMacDropReason, Ptr<const WifiMpdu> mpdu) { Left(mpdu); }

    void Received(Ptr<const Packet> frame, uint16_t, WifiTxVector, MpduInfo, SignalNoiseDbm, uint16_t) {
        WifiMacHeader header;
        frame->PeekHeader(header);
        if (!header.IsAck()) return;
        if (header.GetAddr1() == device->GetMac()->GetAddress()) {
            EndWait();
            totals.deliveries++;
            past.succeeded = true;
            if (rule) Remove();
        }
        past.heardAck = true;
        if (rule && busyUntil <= Now()) NextChanceAt(Now() + MicroSeconds(DIFS_US));
    }

    // A chance to start comes DIFS after an ACK, as much later than any other busy time as an ACK would take, and
    // then in every idle slot.
    void Busy(Time duration) {
        if (duration.IsZero()) return;
        past.wasBusy = true;
        busyUntil = std::max(busyUntil, Now() + duration);
        NextChanceAt(busyUntil + MicroSeconds(SIFS_AND_ACK_US + DIFS_US));
    }

    void NextChanceAt(Time time) {
        chance.Cancel();
        chance = Simulator::Schedule(time - Now(), &Station::Chance, this);
    }

    void Chance() {
        past.slots = std::lround((Now() - lastChance).GetSeconds() * 1e6 / SLOT_US);
        past.gaveUp = past.sent && !past.succeeded && ++tries == RETRY_LIMIT;
        if (past.succeeded || past.gaveUp) tries = 0;
        if (past.gaveUp) Remove();
        const bool sends = rule->Sends(past, queue);
        past = Past();
        past.sent = sends;
        lastChance = Now();
        NextChanceAt(Now() + MicroSeconds(SLOT_US));
        if (sends) Send();
    }

    void Send() {
        WifiMacHeader header(WIFI_MAC_DATA);
        header.SetAddr1(Mac48Address::ConvertFrom(receiver));
        header.SetAddr2(device->GetMac()->GetAddress());
        header.SetDuration(MicroSeconds(SIFS_AND_ACK_US));
        const auto frame = Create<WifiPsdu>(Create<Packet>(PAYLOAD_BYTES + LLC_BYTES), header);
        WifiTxVector how;
        how.SetMode(OfdmPhy::GetOfdmRate54Mbps());
        how.SetPreambleType(WIFI_PREAMBLE_LONG);
        how.SetTxPowerLevel(device->GetRemoteStationManager()->GetDefaultTxPowerLevel());
        device->GetPhy()->Send(frame, how);
    }

    void NotifyRxStart(Time duration) override { Busy(duration); }
    void NotifyTxStart(Time duration, double) override { Busy(duration); }
    void NotifyCcaBusyStart(Time duration, WifiChannelListType, const std::vector<Time>&) override { Busy(duration); }
    void NotifyRxEndOk() override {}
    void NotifyRxEndError() {}  // each version of ns-3 has one of these two
    void NotifyRxEndError(const WifiTxVector&) {}
    void NotifySwitchingStart(Time) override {}
    void NotifySleep() override {}
    void NotifyOff() override {}
    void NotifyWakeup() override {}
    void NotifyOn() override {}

    Ptr<WifiNetDevice> device;
    Address receiver;
    std::unique_ptr<Rule> rule;
    Traffic traffic;
    Totals& totals;
    Ptr<UniformRandomVariable> random = CreateObject<UniformRandomVariable>();
    int queue = 0;
    int tries = 0;  // as in ns-3's MAC, this count outlasts a session
    Past past;
    EventId chance;
    Time waitingSince, lastChance, busyUntil;
};

// Node 0 is the receiver. All signals are equally strong, except that odd and even stations may not hear each other.
NetDeviceContainer MakeNetwork(int users, bool hidden) {
    NodeContainer nodes;
    nodes.Create(users + 1);
    MobilityHelper().Install(nodes);
    auto loss = CreateObject<MatrixPropagationLossModel>();
    loss->SetDefaultLoss(50);
    for (int odd = 1; hidden && odd <= users; odd += 2) {
        for (int even = 2; even <= users; even += 2) {
            loss->SetLoss(nodes.Get(odd)->GetObject<MobilityModel>(), nodes.Get(even)->GetObject<MobilityModel>(), 200);
        }
    }
    auto channel = CreateObject<YansWifiChannel>();
    channel->SetPropagationLossModel(loss);
    channel->SetPropagationDelayModel(CreateObject<ConstantSpeedPropagationDelayModel>());
    YansWifiPhyHelper phy;
    phy.SetChannel(channel);
    WifiMacHelper mac;
    mac.SetType("ns3::AdhocWifiMac");
    WifiHelper wifi;
    wifi.SetStandard(WIFI_STANDARD_80211a);
    wifi.SetRemoteStationManager("ns3::ConstantRateWifiManager", "DataMode", StringValue("OfdmRate54Mbps"),
                                 "ControlMode", StringValue("OfdmRate24Mbps"));
    return wifi.Install(phy, mac, nodes);
}

// The radio senses these frames, and cannot decode them.
void LoseFrames(Ptr<WifiNetDevice> device, double share) {
    if (share == 0) return;
    const auto errors = CreateObject<RateErrorModel>();
    errors->SetUnit(RateErrorModel::ERROR_UNIT_PACKET);
    errors->SetRate(share);
    device->GetPhy()->SetPostReceptionErrorModel(errors);
}

// Stock DCF and its variants need only settings of the MAC.
Rule* Follow(const std::string& rule, Ptr<WifiNetDevice> device, int window) {
    if (rule == "fixed") {
        device->GetMac()->GetTxop()->SetMinCw(window - 1);
        device->GetMac()->GetTxop()->SetMaxCw(window - 1);
    }
    if (rule == "rts") device->GetRemoteStationManager()->SetAttribute("RtsCtsThreshold", UintegerValue(0));
    if (rule == "backoff") return new Backoff;
    return rule == "exported" ? new Exported : nullptr;
}

int main(int argc, char** argv) {
    std::string rule = "exported";
    int users = 8, neighbours = 0, run = 1;
    bool hidden = false;
    double seconds = 2, sessionMs = 95, loss = 0, missed = 0, load = 0;
    CommandLine options;
    options.AddValue("rule", "stock, fixed (a window of 32, or 64 from 13 stations), rts, backoff or exported", rule);
    options.AddValue("users", "how many stations follow that rule", users);
    options.AddValue("neighbours", "how many more follow stock DCF", neighbours);
    options.AddValue("hidden", "1 for two zones that cannot hear each other", hidden);
    options.AddValue("session", "the mean milliseconds of a session and of a pause, or 0 for no pauses", sessionMs);
    options.AddValue("load", "in place of sessions: the Mb/s that all stations offer, as random arrivals", load);
    options.AddValue("loss", "the share of frames that the receiver loses", loss);
    options.AddValue("missed", "the share of frames that each station misses", missed);
    options.AddValue("run", "chooses the random numbers", run);
    options.AddValue("seconds", "of simulated time", seconds);
    options.Parse(argc, argv);
    const bool isKnown = rule == "stock" || rule == "fixed" || rule == "rts" || rule == "backoff" || rule == "exported";
    const bool areShares = loss >= 0 && loss <= 1 && missed >= 0 && missed <= 1;
    if (!isKnown || !areShares || users < 1 || neighbours < 0 || run < 0 || !(seconds > 0 && sessionMs >= 0 && load >= 0)) {
        std::fprintf(stderr, "--rule must be stock, fixed, rts, backoff or exported, --users and --seconds above 0, "
                             "--loss and --missed from 0 to 1, and nothing negative.\n");
        return 2;
    }

    RngSeedManager::SetRun(run);
    const int all = users + neighbours;
    const NetDeviceContainer devices = MakeNetwork(all, hidden);
    const Traffic traffic = {sessionMs / 1000, load * 1e6 / (8 * PAYLOAD_BYTES) / all};
    LoseFrames(DynamicCast<WifiNetDevice>(devices.Get(0)), loss);
    Totals own, others;
    std::vector<std::shared_ptr<Station>> stations;
    for (int k = 1; k <= all; k++) {
        const auto device = DynamicCast<WifiNetDevice>(devices.Get(k));
        LoseFrames(device, missed);
        Rule* made = Follow(k <= users ? rule : "stock", device, all <= 12 ? 32 : 64);
        stations.emplace_back(new Station(device, devices.Get(0)->GetAddress(), made, traffic, k <= users ? own : others));
    }

    Simulator::Stop(Seconds(seconds));
    Simulator::Run();
    for (auto& station : stations) station->EndWait();
    std::printf("{\"wait_ms\": %.4f, \"access_ms\": %.4f, \"mbps\": %.4f", own.WaitMs(), own.AccessMs(), own.Mbps(seconds));
    if (neighbours) std::printf(", \"neighbours_wait_ms\": %.4f, \"neighbours_mbps\": %.4f", others.WaitMs(), others.Mbps(seconds));
    std::printf("}\n");
    Simulator::Destroy();
}
