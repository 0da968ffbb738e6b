# make POLICY=DIR builds ./wifi with the code that `aloha-env export --out DIR` wrote.
POLICY ?= $(error Name the folder of an exported policy: make POLICY=DIR)
CFLAGS ?= -O2
CXXFLAGS ?= -O2
NS3_LIBRARIES := wifi mobility propagation network core

# A phony target, since POLICY may name another folder than last time.
.PHONY: wifi has-ns3
wifi: has-ns3
	$(CC) -std=c99 $(CFLAGS) -c "$(POLICY)/aloha_policy.c" -o $@.o
	$(CXX) -std=c++17 $(CPPFLAGS) $(CXXFLAGS) -I"$(POLICY)" wifi.cc $@.o $(LDFLAGS) $(NS3_LIBRARIES:%=-lns3-%) -o $@
	rm $@.o

has-ns3:
	@echo '#include <ns3/wifi-phy.h>' | $(CXX) $(CPPFLAGS) -std=c++17 -E -x c++ - >/dev/null 2>&1 || \
	    { echo "ns-3 is missing. On Debian or Ubuntu, run: apt install libns3-dev g++" >&2; exit 1; }
