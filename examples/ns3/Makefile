# make POLICY=DIR builds ./wifi with the code that `aloha-env export --out DIR` wrote.
POLICY ?= $(error Name the folder of an exported policy: make POLICY=DIR)
CFLAGS ?= -O2
CXXFLAGS ?= -O2
# How the names of its libraries begin, such as ns3.44 for libns3.44-wifi.so.
NS3 ?= ns3
# Newer versions need C++20, in which the headers of ns-3.37 do not compile.
STANDARD = $(shell $(CXX) $(CPPFLAGS) -std=c++20 -include ns3/singleton.h -fsyntax-only -x c++ /dev/null \
    2>/dev/null && echo c++20 || echo c++17)
NS3_LIBRARIES := wifi mobility propagation network core

# A phony target, since POLICY may name another folder than last time.
.PHONY: wifi has-ns3
wifi: has-ns3
	$(CC) -std=c99 $(CFLAGS) -c "$(POLICY)/aloha_policy.c" -o $@.o
	$(CXX) -std=$(STANDARD) $(CPPFLAGS) $(CXXFLAGS) -I"$(POLICY)" wifi.cc $@.o $(LDFLAGS) $(NS3_LIBRARIES:%=-l$(NS3)-%) -o $@ || \
	    { echo "If the errors are about ns-3: this program builds with ns-3.37, 3.39, 3.42, 3.43 and 3.44." >&2; exit 1; }
	rm $@.o

has-ns3:
	@echo '#include <ns3/wifi-phy.h>' | $(CXX) $(CPPFLAGS) -std=c++20 -E -x c++ - >/dev/null 2>&1 || \
	    { echo "ns-3 is missing. On Debian or Ubuntu, run: apt install libns3-dev g++" >&2; exit 1; }
