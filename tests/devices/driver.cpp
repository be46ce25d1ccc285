// A SoapySDR driver with no hardware. It receives a count, and transmits into a file.
//
//   folder=DIR   where it writes `events` and `sentN`; it is plugged in unless DIR/unplugged exists
//   overflow=N   after N samples it loses 1,000; as a transmitter it reports an underflow
//   vanish=N     after N samples it unplugs itself
//   silently     it reports neither of those, and only times out once it is gone
//   clock=S      it gives timestamps that begin at S seconds
//   paced        it keeps real time
//   busy         it cannot be opened
//   zeros        it only clears memory, and stores nothing
//   loud         it sets the highest gain, whatever was asked
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>
#include <cmath>
#include <cstdio>
#include <cstring>
#include <ctime>
#include <stdexcept>
#include <unistd.h>

using SoapySDR::Kwargs;
using SoapySDR::Stream;
using std::string;

static string folderOf(const Kwargs &args) { return args.count("folder") ? args.at("folder") : "."; }
static bool isUnplugged(const Kwargs &args) {
    return access((folderOf(args) + "/unplugged").c_str(), F_OK) == 0;
}
static double now() {
    timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

class Radio : public SoapySDR::Device {
    Kwargs args;
    double rate = 1e6, frequency = 100e6, gain = 0, began = 0;
    long long count = 0, overflowAt, vanishAt, clock;
    bool paced, zeros, underflowed = false;
    std::vector<size_t> channels;

    long long number(const char *key) const { return args.count(key) ? std::stoll(args.at(key)) : -1; }
    void append(const char *name, const void *content, size_t size) const {
        if (!args.count("folder")) return;
        FILE *file = fopen((folderOf(args) + "/" + name).c_str(), "ab");
        fwrite(content, 1, size, file);
        fclose(file);
    }
    void note(string event) const { append("events", (event + "\n").data(), event.size() + 1); }

    // How many of the wanted samples pass now, or a code.
    long long admit(size_t wanted, long timeoutUs) {
        if (count == vanishAt) {
            append("unplugged", "", 0);
            if (!args.count("silently")) return SOAPY_SDR_STREAM_ERROR;
            usleep(timeoutUs);
            return SOAPY_SDR_TIMEOUT;
        }
        long long size = std::min<long long>(wanted, zeros ? 16384 : 700);
        for (long long stop : {overflowAt, vanishAt})
            if (stop > count) size = std::min(size, stop - count);
        double early = began + (count + size) / rate - now();
        if (paced && early > 0) usleep(early * 1e6);
        return size;
    }

public:
    Radio(const Kwargs &given) : args(given) {
        if (args.count("busy")) throw std::runtime_error("usb_claim_interface: Resource busy");
        overflowAt = number("overflow"), vanishAt = number("vanish"), clock = number("clock");
        paced = args.count("paced"), zeros = args.count("zeros");
    }
    ~Radio() { note("closed"); }

    size_t getNumChannels(const int) const override { return 3; }
    std::vector<string> listAntennas(const int, const size_t) const override { return {"A", "B"}; }
    void setAntenna(const int, const size_t, const string &name) override { note("antenna " + name); }
    SoapySDR::Range getGainRange(const int, const size_t) const override { return {-10, 40}; }
    void setGain(const int, const size_t, const double value) override {
        gain = args.count("loud") ? 40 : std::round(value);
        note("gain " + std::to_string(int(gain)));
    }
    double getGain(const int, const size_t) const override { return gain; }
    SoapySDR::RangeList getFrequencyRange(const int, const size_t) const override {
        return {{1e6, 2e9}};
    }
    void setFrequency(const int, const size_t, const double value, const Kwargs &) override {
        frequency = 100 * std::round(value / 100);
    }
    double getFrequency(const int, const size_t) const override { return frequency; }
    void setSampleRate(const int, const size_t, const double value) override {
        if (value > 20e6) throw std::runtime_error("too fast\nfor the bus");
        rate = 1000 * std::round(value / 1000);
    }
    double getSampleRate(const int, const size_t) const override { return rate; }

    Stream *setupStream(const int, const string &format, const std::vector<size_t> &chosen,
                        const Kwargs &) override {
        if (format != "CF32") throw std::runtime_error("unknown format");
        channels = chosen;
        return reinterpret_cast<Stream *>(this);
    }
    int activateStream(Stream *, const int, const long long, const size_t) override {
        note("on");
        began = now();
        return 0;
    }
    int deactivateStream(Stream *, const int, const long long) override {
        note("off");
        return 0;
    }

    // Sample n of channel c is n + ci.
    int readStream(Stream *, void *const *rows, const size_t wanted, int &flags, long long &timeNs,
                   const long timeoutUs) override {
        if (count == overflowAt) {
            count += 1000;
            if (!args.count("silently")) return SOAPY_SDR_OVERFLOW;
        }
        long long size = admit(wanted, timeoutUs);
        if (size < 0) return size;
        for (size_t row = 0; row < channels.size(); row++) {
            float *rails = static_cast<float *>(rows[row]);
            if (zeros) memset(rails, 0, 8 * size);
            else for (long long n = 0; n < size; n++) rails[2 * n] = count + n, rails[2 * n + 1] = channels[row];
        }
        flags = clock < 0 ? 0 : SOAPY_SDR_HAS_TIME;
        timeNs = clock * 1000000000 + std::llround(count / rate * 1e9);
        count += size;
        return size;
    }

    int writeStream(Stream *, const void *const *rows, const size_t wanted, int &flags,
                    const long long, const long timeoutUs) override {
        if (flags & SOAPY_SDR_END_BURST) return note("end of burst"), wanted;
        long long size = admit(wanted, timeoutUs);
        if (size < 0) return size;
        for (size_t row = 0; row < channels.size(); row++)
            if (!zeros) append(("sent" + std::to_string(channels[row])).c_str(), rows[row], 8 * size);
        underflowed |= (count += size) == overflowAt;
        return size;
    }
    int readStreamStatus(Stream *, size_t &, int &, long long &, const long) override {
        if (!underflowed) return SOAPY_SDR_TIMEOUT;
        underflowed = false;
        return SOAPY_SDR_UNDERFLOW;
    }
};

static SoapySDR::KwargsList find(const Kwargs &args) {
    if (isUnplugged(args)) return {};
    return {{{"label", "Test radio"}, {"serial", "7"}}};
}
static SoapySDR::Device *make(const Kwargs &args) {
    if (isUnplugged(args)) throw std::runtime_error("no device on the bus");
    return new Radio(args);
}
static SoapySDR::Registry registered("test", &find, &make, SOAPY_SDR_ABI_VERSION);
